//! Finds the principal that a certificate names, which is the name that roles and ACL files use.

use x509_parser::{
    asn1_rs::Tag,
    certificate::X509Certificate,
    extensions::GeneralName,
    oid_registry::OID_DOMAIN_COMPONENT,
    x509::{AttributeTypeAndValue, X509Name},
};

/// Active Directory puts these common names in the subject of every account that they contain.
const CONTAINERS: [&str; 3] = ["Users", "Computers", "Managed Service Accounts"];
const MAX_PRINCIPAL_BYTES: usize = 255;

/// Returns the certificate's most specific common name, or failing that its first DNS or URI name.
pub(super) fn principal_of(certificate: &X509Certificate<'_>) -> Option<String> {
    let is_usable = |name: &String| {
        (1..=MAX_PRINCIPAL_BYTES).contains(&name.len()) && !name.contains(char::is_control)
    };
    let common = own_common_name(certificate.subject()).filter(is_usable);
    common.or_else(|| first_alternative_name(certificate)).filter(is_usable)
}

/// Returns the common name of the subject's holder. A subject is a path through a directory
/// service, and may have several common names. The last is the holder's own, and the others are the
/// names of groups that it shares with other holders.
fn own_common_name(subject: &X509Name<'_>) -> Option<String> {
    let mut names: Vec<_> = subject.iter_common_name().map(text_of).collect();
    // The path should start at the domain, but some issuers encode it backwards, as LDAP prints it.
    let is_domain = |part: &AttributeTypeAndValue<'_>| *part.attr_type() == OID_DOMAIN_COMPONENT;
    if subject.iter_attributes().last().is_some_and(is_domain) {
        names.reverse();
    }
    if names.len() > 1 {
        names.retain(|name| name.as_deref().is_none_or(|name| !CONTAINERS.contains(&name)));
    }
    names.pop()?
}

/// Decodes one part of a subject, or returns `None` if its encoding is not supported.
fn text_of(part: &AttributeTypeAndValue<'_>) -> Option<String> {
    // Windows encodes a name that is not ASCII as a BMPString, which is big-endian UTF-16.
    if part.attr_value().tag() == Tag::BmpString {
        let (units, _) = part.as_slice().as_chunks();
        let units = units.iter().map(|&unit| u16::from_be_bytes(unit));
        return char::decode_utf16(units).collect::<Result<_, _>>().ok();
    }
    part.as_str().ok().map(str::to_owned)
}

fn first_alternative_name(certificate: &X509Certificate<'_>) -> Option<String> {
    let names = &certificate.subject_alternative_name().ok()??.value.general_names;
    names.iter().find_map(|name| match name {
        GeneralName::DNSName(name) | GeneralName::URI(name) => Some((*name).to_owned()),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use x509_parser::prelude::FromDer;

    use super::*;

    const CN: &[u8] = &[0x55, 4, 3];
    const DC: &[u8] = &[0x09, 0x92, 0x26, 0x89, 0x93, 0xf2, 0x2c, 0x64, 1, 25];
    const UTF8: u8 = 0x0c;
    const TELETEX: u8 = 0x14;
    const BMP: u8 = 0x1e;

    fn der(tag: u8, value: &[u8]) -> Vec<u8> {
        [&[tag, u8::try_from(value.len()).unwrap()], value].concat()
    }

    /// Finds the common name in a subject. Each part is an attribute, an encoding and a value.
    fn name_in(parts: &[(&[u8], u8, &str)]) -> Option<String> {
        let encode = |&(kind, tag, value): &(&[u8], u8, &str)| {
            der(0x31, &der(0x30, &[der(6, kind), der(tag, value.as_bytes())].concat()))
        };
        let subject = der(0x30, &Vec::from_iter(parts.iter().flat_map(encode)));
        own_common_name(&X509Name::from_der(&subject).unwrap().1)
    }

    #[test]
    fn the_holders_own_name_is_found_among_those_that_it_shares() {
        let domain = (DC, UTF8, "example");
        let [alice, users, staff] = ["alice", "Users", "Staff"].map(|name| (CN, UTF8, name));
        for subject in [
            &[alice][..],
            &[users, alice],
            &[alice, users],
            &[staff, alice],
            &[domain, users, staff, alice],
            &[alice, staff, users, domain],
            &[domain, users, (CN, BMP, "\0a\0l\0i\0c\0e")],
        ] {
            assert_eq!(name_in(subject).as_deref(), Some("alice"), "{subject:?}");
        }
        assert_eq!(name_in(&[users]).as_deref(), Some("Users"));
    }

    #[test]
    fn a_shared_name_never_stands_in_for_one_that_cannot_be_read() {
        assert_eq!(name_in(&[(CN, UTF8, "Staff"), (CN, TELETEX, "alice")]), None);
    }
}
