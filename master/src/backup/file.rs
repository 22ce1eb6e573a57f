//! A backup as a file: a mark, the format's number, a header, the nodes in order of their paths,
//! and a checksum of all that.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufWriter, Read, Write},
    path::Path as FilePath,
};

use bytes::{Buf, Bytes};
use prost::Message;
use rimlock_partition_map::Path;
use rimlock_proto::{
    CellId,
    limits::MAX_FILE_BYTES,
    time::{from_ms, to_ms},
};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::contents::Backup;
use crate::{
    log::{BackupHeader, BackupNode},
    state::SavedNode,
};

/// A file of any format begins with this mark and its format's number, so that a program can name
/// a format that it cannot read.
const MARK: &[u8] = b"Rimlock backup\n";
/// The format of release 0.1.0, whose header lacks the longest lease.
const FIRST_FORMAT: u32 = 1;
/// The newest format. The longest lease needed a new number, because a program that ignored that
/// field would grant locks too soon after a restore.
const FORMAT: u32 = 2;

/// Why a backup could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// The file does not begin as a backup does.
    #[error("it is not a Rimlock backup")]
    Foreign,
    /// A later release wrote the file.
    #[error("it has format {0}, and this release reads only formats up to {FORMAT}")]
    NewerFormat(u32),
    /// The file has changed since it was written.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// The operating system refused, or a data directory could not be read.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Backup {
    /// Reads and checks all of a file. This blocks.
    pub fn read(path: &FilePath) -> Result<Self, BackupError> {
        Self::read_from(File::open(path)?)
    }

    /// Reads and checks all of a stream. This blocks.
    pub fn read_from(mut file: impl Read) -> Result<Self, BackupError> {
        let mut bytes = Vec::new();
        // A stream that is no backup may be endless, so the mark is read first.
        (&mut file).take(MARK.len() as u64).read_to_end(&mut bytes)?;
        if bytes == MARK {
            file.read_to_end(&mut bytes)?;
        }
        Self::parse(bytes.into())
    }

    /// Checks the bytes of a file.
    pub fn parse(whole: Bytes) -> Result<Self, BackupError> {
        let damaged = |why: &str| BackupError::Damaged(why.into());
        let rest = whole.strip_prefix(MARK).ok_or(BackupError::Foreign)?;
        let (format, rest) = rest.split_first_chunk().ok_or_else(|| damaged("it is cut short"))?;
        let format = u32::from_be_bytes(*format);
        match format {
            FIRST_FORMAT..=FORMAT => {}
            0 => return Err(damaged("it has no format")),
            newer => return Err(BackupError::NewerFormat(newer)),
        }
        let (body, checksum) = rest.split_last_chunk().ok_or_else(|| damaged("it is cut short"))?;
        if xxh3_64(&whole[..whole.len() - checksum.len()]) != u64::from_be_bytes(*checksum) {
            return Err(damaged("it is cut short, or fails its checksum"));
        }
        Self::parse_body(format, whole.slice_ref(body)).map_err(BackupError::Damaged)
    }

    fn parse_body(format: u32, mut body: Bytes) -> Result<Self, String> {
        let header =
            BackupHeader::decode_length_delimited(&mut body).map_err(|error| error.to_string())?;
        let mut nodes = BTreeMap::<Path, SavedNode>::new();
        while body.has_remaining() {
            let BackupNode { path, directory, contents, acl, elected, changed_at_ms, changed_by } =
                Message::decode_length_delimited(&mut body).map_err(|error| error.to_string())?;
            let path = Path::parse(&path).map_err(|error| error.to_string())?;
            let has_parent = match path.parent() {
                Some(parent) => nodes.get(&parent).is_some_and(|parent| parent.directory),
                None => directory,
            };
            let is_in_order = nodes.last_key_value().is_none_or(|(last, _)| *last < path);
            let max_bytes = if directory { 0 } else { MAX_FILE_BYTES };
            if !has_parent || !is_in_order {
                return Err(format!("{path} is out of place"));
            } else if contents.len() > max_bytes {
                return Err(format!("{path} has too many bytes"));
            }
            nodes.insert(
                path,
                SavedNode { directory, contents, acl, elected, changed_at_ms, changed_by },
            );
        }
        if nodes.is_empty() || nodes.len() as u64 != header.nodes {
            return Err(format!("it has {} of its {} nodes", nodes.len(), header.nodes));
        }
        Ok(Self {
            cell: CellId(header.cell),
            name: header.name,
            generation: header.generation,
            longest_lease: (format > FIRST_FORMAT).then(|| from_ms(header.longest_lease_ms)),
            nodes,
        })
    }

    /// Writes a file that only its owner may read. Afterwards `path` either has the whole backup,
    /// synced, or is as it was. This blocks.
    pub fn write(&self, path: &FilePath) -> Result<(), BackupError> {
        // If the path is a symbolic link, the link is kept and the file behind it is replaced.
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let is_special = fs::metadata(&path).is_ok_and(|found| !found.is_file());
        let folder = match path.parent() {
            Some(folder) if !is_special => folder,
            _ => return Err(io::Error::other("it is not a regular file").into()),
        };
        let mut file = tempfile::Builder::new().prefix(".rimlock-backup-").tempfile_in(folder)?;
        self.write_to(file.as_file_mut())?;
        file.as_file().sync_all()?;
        file.persist(&path).map_err(io::Error::from)?;
        Ok(File::open(folder)?.sync_all()?)
    }

    /// Writes the bytes of the backup's file to a stream. This blocks.
    pub fn write_to(&self, stream: impl Write) -> io::Result<()> {
        let mut buffered = BufWriter::new(stream);
        self.encode(&mut buffered)?;
        buffered.flush()
    }

    /// The checksum that the backup's file ends with.
    pub(super) fn checksum(&self) -> u64 {
        let mut checksum = Xxh3Default::new();
        for piece in self.pieces() {
            checksum.update(&piece);
        }
        checksum.digest()
    }

    fn encode(&self, file: &mut impl Write) -> io::Result<()> {
        for piece in self.pieces() {
            file.write_all(&piece)?;
        }
        file.write_all(&self.checksum().to_be_bytes())
    }

    /// The bytes of the backup's file, up to its checksum.
    fn pieces(&self) -> impl Iterator<Item = Vec<u8>> {
        // A backup that was read keeps its format, and so the checksum that names it in a restore.
        let format = if self.longest_lease.is_some() { FORMAT } else { FIRST_FORMAT };
        let header = BackupHeader {
            cell: self.cell.0,
            name: self.name.clone(),
            generation: self.generation,
            nodes: self.nodes.len() as u64,
            longest_lease_ms: self.longest_lease.map_or(0, to_ms),
        };
        let nodes = self.nodes.iter().map(|(path, node)| {
            let SavedNode { directory, contents, acl, elected, changed_at_ms, changed_by } =
                node.clone();
            BackupNode {
                path: path.to_string(),
                directory,
                contents,
                acl,
                elected,
                changed_at_ms,
                changed_by,
            }
            .encode_length_delimited_to_vec()
        });
        [MARK.to_vec(), format.to_be_bytes().to_vec(), header.encode_length_delimited_to_vec()]
            .into_iter()
            .chain(nodes)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use rimlock_partition_map::PartitionMap;
    use rimlock_proto::{ServerId, v1::Acl};

    use super::*;
    use crate::backup::{restore::tests::restored_states, tree::TreeBuilder};

    fn random(rng: &mut StdRng) -> Backup {
        let mut nodes =
            BTreeMap::from([(Path::root(), SavedNode { directory: true, ..SavedNode::default() })]);
        for _ in 0..rng.random_range(0..20) {
            let directories = Vec::from_iter(nodes.iter().filter(|(_, node)| node.directory));
            let parent = directories[rng.random_range(0..directories.len())].0;
            let path =
                parent.join(["a", "a b", "a-", "a0", "é", "!"][rng.random_range(0..6)]).unwrap();
            let directory = rng.random();
            let size = if directory { 0 } else { rng.random_range(0..40) };
            let contents = (0..size).map(|_| rng.random::<u8>()).collect();
            let acl = rng.random_bool(0.3).then(|| Acl { write: "few".into(), ..Acl::default() });
            nodes.entry(path).or_insert(SavedNode {
                directory,
                contents,
                acl,
                elected: rng.random(),
                changed_at_ms: rng.random_range(0..3),
                changed_by: ["", "alice"][rng.random_range(0..2)].into(),
            });
        }
        Backup {
            cell: CellId(1),
            name: "test".into(),
            generation: rng.random_range(1..1 << 40),
            longest_lease: Some(from_ms(rng.random_range(0..100_000))),
            nodes,
        }
    }

    fn bytes_of(backup: &Backup) -> Vec<u8> {
        let mut bytes = Vec::new();
        backup.encode(&mut bytes).unwrap();
        bytes
    }

    fn map(partitions: u32) -> PartitionMap {
        let servers = [(ServerId(1), "s".parse().unwrap())];
        PartitionMap::for_new_cell(CellId(1), "test", &servers, partitions, 1).unwrap()
    }

    /// What a backup of the cell that `backup` is restored into would be.
    fn restored(backup: &Backup, map: &PartitionMap) -> Backup {
        let mut tree = TreeBuilder::default();
        for state in restored_states(backup, map) {
            assert_eq!(state.check_invariants(), Ok(()));
            tree.add(&state);
        }
        tree.finish(map)
    }

    #[test]
    fn any_tree_survives_its_file_and_any_number_of_partitions() {
        for seed in 0..100 {
            let mut rng = StdRng::seed_from_u64(seed);
            let backup = random(&mut rng);
            assert_eq!(Backup::parse(bytes_of(&backup).into()).unwrap(), backup, "seed {seed}");
            assert_eq!(restored(&backup, &map(rng.random_range(1..=9))), backup, "seed {seed}");
        }
    }

    #[test]
    fn any_cut_flipped_bit_or_added_byte_is_refused() {
        for seed in 0..20 {
            let mut rng = StdRng::seed_from_u64(seed);
            let bytes = bytes_of(&random(&mut rng));
            for at in 0..bytes.len() {
                let mut flipped = bytes.clone();
                flipped[at] ^= 1 << rng.random_range(0..8);
                let mut longer = bytes.clone();
                longer.insert(at + 1, rng.random());
                for changed in [bytes[..at].to_vec(), flipped, longer] {
                    assert!(Backup::parse(changed.into()).is_err(), "seed {seed}, byte {at}");
                }
            }
        }
    }

    #[test]
    fn nonsense_under_a_right_checksum_is_refused_or_can_be_restored() {
        let map = map(2);
        let mut taken = 0;
        let mut refused = 0;
        for seed in 0..3000 {
            let mut rng = StdRng::seed_from_u64(seed);
            let mut bytes = bytes_of(&random(&mut rng));
            bytes.truncate(bytes.len() - 8);
            for _ in 0..rng.random_range(1..4) {
                let at = rng.random_range(MARK.len() + 4..bytes.len());
                bytes[at] = [rng.random(), b'/', b'a', 0, 1, 0xff][rng.random_range(0..6)];
            }
            bytes.extend(xxh3_64(&bytes).to_be_bytes());
            match Backup::parse(bytes.into()) {
                Ok(backup) => {
                    assert!(
                        restored(&backup, &map).nodes.keys().eq(backup.nodes.keys()),
                        "seed {seed}"
                    );
                    taken += 1;
                }
                Err(error) => {
                    assert!(matches!(error, BackupError::Damaged(_)), "seed {seed}: {error}");
                    refused += 1;
                }
            }
        }
        assert!(taken > 100 && refused > 100, "{taken} taken, {refused} refused");
    }

    #[test]
    fn a_backup_of_format_1_keeps_its_bytes_and_records_no_lease() {
        let backup = Backup { longest_lease: None, ..random(&mut StdRng::seed_from_u64(0)) };
        let bytes = bytes_of(&backup);
        assert!(bytes.starts_with(&[MARK, &1u32.to_be_bytes()].concat()));
        assert_eq!(Backup::parse(bytes.into()).unwrap(), backup);
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let newer = [MARK, &3u32.to_be_bytes(), b"anything"].concat();
        let refusal = Backup::parse(newer.into()).unwrap_err().to_string();
        assert_eq!(refusal, "it has format 3, and this release reads only formats up to 2");
    }
}
