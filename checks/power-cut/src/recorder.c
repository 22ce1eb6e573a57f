// Preloaded into a program, this library records what the program has not yet synced below one
// directory, the root. The record is kept in files, so it outlives a killed process just as the
// kernel's page cache does:
//
//   undo/INODE    The bytes that each unsynced write or truncation of a file replaced.
//   files/INODE   A hard link to that file, so that its inode's number is not used again.
//   names/KEY/    A directory's entries at its last sync. Each file is a hard link, and each
//                 subdirectory is an empty one.
//
// Names are read when a directory is synced, and not as they change, because fjall renames by raw
// system call. Its writes and syncs go through the C library, as Rimlock's own do.
//
// SIGKILL may come between any two lines. So a change is recorded before it is made, and a sync
// after it has returned.

#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

// An undo log is a header and then entries. contents.rs reads both.
struct header {
    // The total size of the complete entries. Anything after them was cut short by a kill.
    uint64_t bytes;
    uint64_t has_failed_sync;
};

enum kind { CHANGE, SYNC, FAILED_SYNC };

// An entry for a change of `count` bytes at `offset` is followed by the first `saved` of the bytes that
// were there before. The rest of them were zeros, or lay past the end of the file.
struct entry {
    uint64_t kind, offset, count, old_length, saved;
};

static const char *root, *record;
static const char *trap_action, *trap_pattern;
static long syncs_until_trap;
static bool skips_real_syncs;
// This lock is held while a thread changes the record.
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

// An incomplete record would make a power cut lose too little, so any failure ends the program.
static void require(bool holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "the power-cut recorder cannot %s: %s\n", what, strerror(errno));
        abort();
    }
}

static int real_open(const char *path, int flags, mode_t mode) {
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

static void write_exactly(int file, const void *bytes, size_t count, off_t offset) {
    require(syscall(SYS_pwrite64, file, bytes, count, offset) == (long)count, "write its record");
}

__attribute__((format(printf, 2, 3))) static void format_path(char *path, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(path, PATH_MAX, format, arguments);
    va_end(arguments);
    require(length < PATH_MAX, "hold so long a path");
}

__attribute__((constructor)) static void start(void) {
    record = getenv("POWER_CUT_RECORD");
    root = getenv("POWER_CUT_ROOT");
    require(root && record, "find its directories in the environment");
    skips_real_syncs = getenv("POWER_CUT_SKIP_REAL_SYNCS");
    trap_action = getenv("POWER_CUT_TRAP");
    if (trap_action) {
        trap_pattern = getenv("POWER_CUT_TRAP_PATTERN");
        syncs_until_trap = atol(getenv("POWER_CUT_TRAP_NTH"));
    }
    char loaded[PATH_MAX];
    format_path(loaded, "%s/loaded", record);
    require(close(real_open(loaded, O_WRONLY | O_CREAT | O_CLOEXEC, 0600)) == 0, "start");
}

// Returns the part of `path` after the root, which is empty or starts with a slash, or else NULL.
static const char *below_root(const char *path) {
    if (!root || strncmp(path, root, strlen(root)) != 0) return NULL;
    const char *rest = path + strlen(root);
    return *rest == '\0' || *rest == '/' ? rest : NULL;
}

// An open file or directory below the root.
struct target {
    struct stat status;
    char descriptor[PATH_MAX], path[PATH_MAX];
};

// Returns whether the descriptor `file` is open on something below the root, and if so fills in `target`.
static bool is_recorded(int file, struct target *target) {
    if (fstat(file, &target->status) != 0 || target->status.st_nlink == 0) return false;
    if (!S_ISREG(target->status.st_mode) && !S_ISDIR(target->status.st_mode)) return false;
    format_path(target->descriptor, "/proc/self/fd/%d", file);
    ssize_t length = readlink(target->descriptor, target->path, PATH_MAX - 1);
    require(length > 0, "find a file's path");
    target->path[length] = '\0';
    return below_root(target->path);
}

// The contents of files.

static int open_undo_log(const struct target *file, struct header *header) {
    char path[PATH_MAX];
    format_path(path, "%s/files/%lu", record, file->status.st_ino);
    int linked = linkat(AT_FDCWD, file->descriptor, AT_FDCWD, path, AT_SYMLINK_FOLLOW);
    require(linked == 0 || errno == EEXIST, "link a file");
    format_path(path, "%s/undo/%lu", record, file->status.st_ino);
    int log = real_open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    *header = (struct header){0};
    require(log >= 0 && pread(log, header, sizeof *header, 0) >= 0, "read an undo log");
    return log;
}

static void append(int log, struct header *header, struct entry entry, const void *old_bytes) {
    off_t end = sizeof *header + header->bytes;
    write_exactly(log, &entry, sizeof entry, end);
    if (entry.saved > 0) write_exactly(log, old_bytes, entry.saved, end + sizeof entry);
    header->bytes += sizeof entry + entry.saved;
}

static void commit_and_close(int log, const struct header *header) {
    write_exactly(log, header, sizeof *header, 0);
    close(log);
}

// Returns where the data in a range ends, so that a hole at its end need not be saved. fjall's journals
// end in a hole of up to 64 MiB.
static off_t end_of_data(int file, off_t from, off_t to) {
    off_t end = from;
    for (off_t data; end < to && (data = lseek(file, end, SEEK_DATA)) >= 0 && data < to;) {
        end = lseek(file, data, SEEK_HOLE);
        require(end > data, "find the end of a file's data");
    }
    return end < to ? end : to;
}

// Passed to record_change in place of a count, this means that the file is being truncated.
#define TRUNCATION SIZE_MAX

// Records that `count` bytes at `offset` are about to be written, or that the file is to end there.
static void record_change(const struct target *file, off_t offset, size_t count) {
    pthread_mutex_lock(&lock);
    int reader = real_open(file->descriptor, O_RDONLY | O_CLOEXEC, 0);
    require(reader >= 0, "open a file");
    off_t end = count == TRUNCATION ? file->status.st_size : offset + (off_t)count;
    size_t saved = end > offset ? end_of_data(reader, offset, end) - offset : 0;
    char *old_bytes = malloc(saved + 1);
    require(old_bytes && pread(reader, old_bytes, saved, offset) == (ssize_t)saved, "read a file");
    close(reader);

    struct entry entry = {.kind = CHANGE,
                          .offset = offset,
                          .count = count == TRUNCATION ? saved : count,
                          .old_length = file->status.st_size,
                          .saved = saved};
    struct header header;
    int log = open_undo_log(file, &header);
    append(log, &header, entry, old_bytes);
    commit_and_close(log, &header);
    free(old_bytes);
    pthread_mutex_unlock(&lock);
}

static void record_write_at_cursor(int file, size_t count) {
    struct target target;
    if (!is_recorded(file, &target)) return;
    bool appends = fcntl(file, F_GETFL) & O_APPEND;
    record_change(&target, appends ? target.status.st_size : lseek(file, 0, SEEK_CUR), count);
}

static void record_file_sync(const struct target *file, bool failed) {
    struct header header;
    int log = open_undo_log(file, &header);
    header.has_failed_sync |= failed;
    if (header.has_failed_sync) {
        // A later sync does not write what a failed one dropped, so the earlier entries still count.
        append(log, &header, (struct entry){.kind = failed ? FAILED_SYNC : SYNC}, NULL);
    } else {
        header.bytes = 0;
    }
    commit_and_close(log, &header);
}

// The names in directories.

// Opens the folder that has the synced entries of the directory at `path`. Its name must
// match the one that `Directory::child` in names.rs makes.
static DIR *open_synced_names(const char *path) {
    char key[PATH_MAX], folder[PATH_MAX];
    format_path(key, "root%s", below_root(path));
    for (char *slash = key; (slash = strchr(slash, '/'));) *slash = '%';
    format_path(folder, "%s/names/%s", record, key);
    syscall(SYS_mkdirat, AT_FDCWD, folder, 0700);
    DIR *names = opendir(folder);
    require(names, "open a directory's synced names");
    return names;
}

static const char *next_name(DIR *directory) {
    for (struct dirent *entry; (entry = readdir(directory));) {
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0) return entry->d_name;
    }
    return NULL;
}

static void remove_name(DIR *names, const char *name) {
    if (unlinkat(dirfd(names), name, 0) == 0 || errno == ENOENT) return;
    require(unlinkat(dirfd(names), name, AT_REMOVEDIR) == 0, "remove a synced name");
}

// Records `name` as synced. If another thread has deleted it meanwhile, it is left out.
static void copy_name(DIR *directory, DIR *names, const char *name) {
    struct stat status;
    if (fstatat(dirfd(directory), name, &status, AT_SYMLINK_NOFOLLOW) != 0) return;
    if (S_ISDIR(status.st_mode)) {
        require(mkdirat(dirfd(names), name, 0700) == 0 || errno == EEXIST, "record a directory");
        return;
    }
    // The link is made aside and then renamed, so that a kill leaves the old file or the new one.
    char aside[PATH_MAX];
    format_path(aside, "%s/link", record);
    unlink(aside);
    if (linkat(dirfd(directory), name, AT_FDCWD, aside, 0) != 0) {
        require(errno == ENOENT, "link a file");
        return;
    }
    require(renameat(AT_FDCWD, aside, dirfd(names), name) == 0, "record a name");
    // A rename does nothing if both names are links to the same file, so `aside` may still exist.
    unlink(aside);
}

// Frees the space of the files that no power cut can bring back.
static void release_deleted_files(void) {
    char path[PATH_MAX];
    format_path(path, "%s/files", record);
    DIR *files = opendir(path);
    require(files, "list its files");
    for (const char *inode; (inode = next_name(files));) {
        struct stat status;
        if (fstatat(dirfd(files), inode, &status, 0) == 0 && status.st_nlink == 1) {
            format_path(path, "%s/undo/%s", record, inode);
            unlink(path);
            unlinkat(dirfd(files), inode, 0);
        }
    }
    closedir(files);
}

static void record_directory_sync(const char *path) {
    DIR *directory = opendir(path);
    require(directory, "list a directory");
    DIR *names = open_synced_names(path);
    for (const char *name; (name = next_name(directory));) copy_name(directory, names, name);
    for (const char *name; (name = next_name(names));) {
        struct stat status;
        if (fstatat(dirfd(directory), name, &status, AT_SYMLINK_NOFOLLOW) != 0) remove_name(names, name);
    }
    closedir(names);
    closedir(directory);
    release_deleted_files();
}

// Directories are known by their paths, so a new one must not inherit the record of a deleted one.
static void record_new_directory(const char *given) {
    char parent[PATH_MAX], resolved[PATH_MAX], path[PATH_MAX];
    const char *slash = strrchr(given, '/');
    const char *name = slash ? slash + 1 : given;
    format_path(parent, "%.*s.", (int)(name - given), given);
    if (access(given, F_OK) == 0 || !realpath(parent, resolved) || !below_root(resolved)) return;
    format_path(path, "%s/%s", resolved, name);

    pthread_mutex_lock(&lock);
    DIR *siblings = open_synced_names(resolved);
    remove_name(siblings, name);
    closedir(siblings);
    DIR *children = open_synced_names(path);
    for (const char *child; (child = next_name(children));) remove_name(children, child);
    closedir(children);
    pthread_mutex_unlock(&lock);
}

// Syncs.

// Returns what the test wants done in place of this sync, or an empty string.
static const char *trap_for(const char *path) {
    if (!trap_action || fnmatch(trap_pattern, below_root(path), 0) != 0) return "";
    if (strcmp(trap_action, "omit") == 0) return trap_action;
    return __atomic_sub_fetch(&syncs_until_trap, 1, __ATOMIC_SEQ_CST) == 0 ? trap_action : "";
}

static int sync_and_record(int file, long system_call) {
    struct target target;
    if (!is_recorded(file, &target)) return syscall(system_call, file);
    char hold[PATH_MAX];
    format_path(hold, "%s/hold", record);
    while (access(hold, F_OK) == 0) sleep(1);

    const char *trap = trap_for(target.path);
    if (strcmp(trap, "omit") == 0) return 0;
    if (strcmp(trap, "kill") == 0) kill(getpid(), SIGKILL);
    int error = 0;
    if (strcmp(trap, "fail") == 0) {
        error = EIO;
    } else if (!skips_real_syncs && syscall(system_call, file) != 0) {
        error = errno;
    }

    pthread_mutex_lock(&lock);
    if (S_ISREG(target.status.st_mode)) {
        record_file_sync(&target, error != 0);
    } else if (error == 0) {
        record_directory_sync(target.path);
    }
    pthread_mutex_unlock(&lock);
    errno = error;
    return error == 0 ? 0 : -1;
}

// The functions of the C library that this one replaces.

int fsync(int file) { return sync_and_record(file, SYS_fsync); }

int fdatasync(int file) { return sync_and_record(file, SYS_fdatasync); }

ssize_t write(int file, const void *bytes, size_t count) {
    record_write_at_cursor(file, count);
    return syscall(SYS_write, file, bytes, count);
}

ssize_t writev(int file, const struct iovec *parts, int part_count) {
    size_t count = 0;
    for (int part = 0; part < part_count; part++) count += parts[part].iov_len;
    record_write_at_cursor(file, count);
    return syscall(SYS_writev, file, parts, part_count);
}

ssize_t pwrite(int file, const void *bytes, size_t count, off_t offset) {
    struct target target;
    if (is_recorded(file, &target)) record_change(&target, offset, count);
    return syscall(SYS_pwrite64, file, bytes, count, offset);
}

int ftruncate(int file, off_t length) {
    struct target target;
    if (is_recorded(file, &target)) record_change(&target, length, TRUNCATION);
    return syscall(SYS_ftruncate, file, length);
}

int open(const char *path, int flags, ...) {
    mode_t mode = 0;
    if (flags & O_CREAT || (flags & O_TMPFILE) == O_TMPFILE) {
        va_list arguments;
        va_start(arguments, flags);
        mode = va_arg(arguments, mode_t);
        va_end(arguments);
    }
    int existing = flags & O_TRUNC ? real_open(path, O_PATH | O_CLOEXEC, 0) : -1;
    if (existing >= 0) {
        struct target target;
        if (is_recorded(existing, &target) && S_ISREG(target.status.st_mode)) {
            record_change(&target, 0, TRUNCATION);
        }
        close(existing);
    }
    return real_open(path, flags, mode);
}

int mkdir(const char *path, mode_t mode) {
    record_new_directory(path);
    return syscall(SYS_mkdirat, AT_FDCWD, path, mode);
}

ssize_t pwrite64(int, const void *, size_t, off64_t) __attribute__((alias("pwrite")));
int ftruncate64(int, off64_t) __attribute__((alias("ftruncate")));
int open64(const char *, int, ...) __attribute__((alias("open")));
