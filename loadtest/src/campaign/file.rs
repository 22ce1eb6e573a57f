//! Reads a campaign file into a comparison, or into the validated settings of each run.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use toml::{
    Spanned,
    de::{DeTable, Deserializer},
};

use super::{
    Comparison, Settings,
    rules::Mistake,
    source::{decode, error_at, locate, toml_error},
    sweep::Sweep,
    validate::{validate, validate_comparison},
};

#[derive(Debug)]
pub enum CampaignFile {
    Load(Campaign),
    Comparison(Box<Comparison>),
}

/// A campaign that puts a cell under load, once for each combination of swept values.
#[derive(Debug)]
pub struct Campaign {
    /// The text of the file, which the report quotes.
    pub text: String,
    /// The swept keys in the file's order. The last varies fastest from run to run.
    pub swept: Vec<String>,
    /// The runs, of which there is at least one.
    pub runs: Vec<Run>,
}

#[derive(Debug)]
pub struct Run {
    /// The value of each swept key.
    pub values: Vec<String>,
    pub settings: Settings,
}

/// Reads and validates a campaign file. A campaign that has no name is named after the file.
/// A load campaign gets `seed` in place of its own.
pub fn read(path: &Path, seed: Option<u64>) -> Result<CampaignFile> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let file = decode(&bytes).and_then(|text| parse(&text, seed));
    let mut file = file.with_context(|| path.display().to_string())?;
    let names = match &mut file {
        CampaignFile::Load(campaign) => {
            campaign.runs.iter_mut().map(|run| &mut run.settings.name).collect()
        }
        CampaignFile::Comparison(comparison) => vec![&mut comparison.name],
    };
    for name in names.into_iter().filter(|name| name.is_empty()) {
        *name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    }
    Ok(file)
}

fn parse(text: &str, seed: Option<u64>) -> Result<CampaignFile> {
    let root = DeTable::parse(text).map_err(|error| toml_error(text, &error))?;
    if root.get_ref().contains_key("comparison") {
        Ok(CampaignFile::Comparison(Box::new(parse_comparison(text, &root)?)))
    } else {
        Ok(CampaignFile::Load(parse_load(text, root, seed)?))
    }
}

fn parse_comparison(text: &str, root: &Spanned<DeTable<'_>>) -> Result<Comparison> {
    let comparison = Comparison::deserialize(Deserializer::from(root.clone()))
        .map_err(|error| toml_error(text, &error))?;
    validate_comparison(&comparison.settings)
        .map_err(|mistake| mistake_error(text, root.get_ref(), &mistake))?;
    Ok(Comparison { text: text.to_owned(), ..comparison })
}

fn parse_load<'a>(
    text: &'a str,
    mut root: Spanned<DeTable<'a>>,
    seed: Option<u64>,
) -> Result<Campaign> {
    let sweep = Sweep::take_from(root.get_mut(), text)?;
    let is_seed_swept = sweep.keys().iter().any(|key| key == "seed");
    ensure!(seed.is_none() || !is_seed_swept, "--seed cannot replace a seed that is swept");
    let mut runs = Vec::new();
    for index in 0..sweep.runs() {
        let mut root = root.clone();
        let values = sweep.apply(index, root.get_mut())?;
        let mut settings = Settings::deserialize(Deserializer::from(root.clone()))
            .map_err(|error| toml_error(text, &error))?;
        // The seed decides the random faults, which validation looks at.
        settings.seed = seed.unwrap_or(settings.seed);
        validate(&settings, |key| locate(root.get_ref(), key).is_some())
            .map_err(|mistake| mistake_error(text, root.get_ref(), &mistake))?;
        runs.push(Run { values, settings });
    }
    Ok(Campaign { text: text.to_owned(), swept: sweep.keys(), runs })
}

fn mistake_error(text: &str, root: &DeTable<'_>, mistake: &Mistake) -> anyhow::Error {
    let Mistake { key, why } = mistake;
    error_at(text, locate(root, key), &format!("{key} {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load_campaign(text: &str) -> Campaign {
        match parse(text, None).unwrap() {
            CampaignFile::Load(campaign) => campaign,
            CampaignFile::Comparison(_) => panic!("this is a comparison: {text}"),
        }
    }

    #[test]
    fn a_file_is_read_as_editors_save_it() {
        let text = "\u{feff}duration = \"1m\"\r\n[clients]\r\ncount = 7\r\n";
        let wide: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &wide] {
            let campaign = load_campaign(&decode(bytes).unwrap());
            assert_eq!(campaign.runs[0].settings.clients.count, 7);
        }
    }

    #[test]
    fn mistakes_are_refused_by_name_and_line() {
        for (rest, line, words) in [
            ("[clients]\ncuont = 3", 3, "unknown field `cuont`"),
            ("warm_up = 5", 2, "a duration with a unit"),
            ("warm_up = \"5\"", 2, "a duration with a unit"),
            ("warm_up = 5s", 2, "in quotes"),
            ("[workload]\nmix = { raed = 1 }", 3, "raed"),
            ("[workload]\nrate = nan", 3, "workload.rate must be"),
            ("[sweep]\nseed = [1]\ncell.proxys = [1]", 4, "unknown field `proxys`"),
            ("[sweep]\ncell.servers = [3,\n0]", 4, "cell.servers must be"),
            ("[sweep]\nseed = 4", 3, "takes lists"),
            ("[cell]\nendpoints = [\"a:1\"]\nservers = 5", 4, "cell.servers"),
            ("[cell]\nendpoints = [\"a:1\"]\n[random_faults]", 4, "only for a cell that"),
            ("[[fault]]\nat = \"2s\"\nkind = \"kill\"\ntarget = \"proxy\"", 5, "no proxies"),
            ("[[fault]]\nat = \"20s\"\nkind = \"kill\"\ntarget = \"master\"", 3, "fault[1].at"),
            ("[[step]]\ndo = \"rotate-ca\"", 3, "needs cell.tls"),
            ("[[step]]\ndo = \"kill-server\"", 3, "needs `which`"),
            ("[[step]]\ndo = \"remove-server\"\nwhich = 3", 4, "one of [0, 1, 2]"),
            ("[[step]]\ndo = 'remove-server'\nwhich = 0\nprogram = 'a'", 5, "not for this step"),
            ("[cell]\nprogram = 'a'\n[random_faults]", 3, "cannot be given with faults"),
            ("[cell]\ntls_dir = \"certs\"", 3, "is for an existing cell"),
            ("[[group]]\nname = 'a'\nclients.count = 0", 4, "group[1].clients.count must be"),
            ("[[group]]\nname = 'a'\n[[group]]\nname = 'a'", 5, "an earlier group"),
            ("[clients]\nrecorded = false", 3, "clients that write"),
            (
                "fault = [{ at = '1s', kind = 'kill', target = 'client', group = 'a' }]",
                2,
                "of a group",
            ),
            ("fault = [{ at = '1s', kind = 'large-reads', target = 'client' }]", 2, "not suit"),
            (
                "cell.endpoints = ['a:1']\nfault = [{ at = '1s', kind = 'large-reads', target = 'master' }]",
                3,
                "only for a cell that",
            ),
            ("[expect]\nuseful = 0.7", 3, "needs [overload]"),
            ("[expect]\ndone = { 'a.write' = 1 }", 3, "names no call"),
            ("[expect]\nbytes_per_client = 9", 3, "per_connection = 1"),
            ("[overload]\ncall = 'read'\nshare = 0.1\nfactor = 3\nfor = '1s'", 2, "needs a proxy"),
        ] {
            let error = parse(&format!("duration = \"9s\"\n{rest}"), None).unwrap_err().to_string();
            assert!(error.starts_with(&format!("line {line}: ")), "{rest}: {error}");
            assert!(error.contains(words), "{rest}: {error}");
        }
    }

    #[test]
    fn mistakes_in_a_comparison_are_refused_likewise() {
        for (rest, words) in [
            ("rows = ['wrties']", "unknown variant `wrties`"),
            ("systems = []", "comparison.systems must not be empty"),
            ("runs = 0", "comparison.runs must be"),
        ] {
            let error = parse(&format!("[comparison]\n{rest}"), None).unwrap_err().to_string();
            assert!(error.starts_with("line 2: ") && error.contains(words), "{rest}: {error}");
        }
    }

    #[test]
    fn a_sweep_runs_every_combination_with_its_last_key_fastest() {
        let text = "duration = \"1s\"\n[sweep]\n\"clients.count\" = [5, 6]\ncell.proxies = [0, 2]";
        let campaign = load_campaign(text);
        assert_eq!(campaign.swept, ["clients.count", "cell.proxies"]);
        let pair = |run: &Run| (run.settings.clients.count, run.settings.cell.proxies);
        let pairs: Vec<_> = campaign.runs.iter().map(pair).collect();
        assert_eq!(pairs, [(5, 0), (5, 2), (6, 0), (6, 2)]);
    }

    #[test]
    fn a_replaced_seed_is_validated_like_the_files_own() {
        let text = "duration = '5s'\nrandom_faults.every = '10s'";
        let is_valid = |seed| parse(&format!("seed = {seed}\n{text}"), None).is_ok();
        assert!((0..20).any(is_valid) && !(0..20).all(is_valid));
        for seed in 0..20 {
            assert_eq!(parse(text, Some(seed)).is_ok(), is_valid(seed));
        }
    }

    #[test]
    fn the_shipped_campaigns_are_valid() {
        let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/campaigns")).unwrap();
        let campaigns: Vec<_> =
            folder.map(|file| read(&file.unwrap().path(), None).unwrap()).collect();
        assert!(campaigns.len() >= 25);
    }
}
