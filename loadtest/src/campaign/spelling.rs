//! Names for messages and reports, spelt as the user writes them.

/// Returns a variant's name as it is spelt in a campaign file, such as `power-cut`.
pub fn spelling(variant: impl serde::Serialize) -> String {
    let json = serde_json::to_string(&variant).expect("a variant without fields is a JSON string");
    json.trim_matches('"').to_owned()
}
