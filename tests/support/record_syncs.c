/* Records what a process syncs under $POWER_FOLDER, for RecordedDisk in power.py. Load it with LD_PRELOAD.
 *
 * $POWER_RECORD gets one file for each synced inode: a file's content, a link's target, or a folder's
 * entries. An entry is "identity mode user group name", and ends with a zero byte.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <unistd.h>

static const char *folder, *record;

__attribute__((constructor)) static void read_settings(void) {
    folder = getenv("POWER_FOLDER");
    record = getenv("POWER_RECORD");
}

/* Names an inode. Numbers are used again, so the name includes the time of birth, and a hard link keeps a
 * file's number taken. Returns 0 if the path is gone or is not a file, a folder or a link. */
static int identify(const char *path, struct statx *found, char *identity) {
    char pin[PATH_MAX];
    if (statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW, STATX_BASIC_STATS | STATX_BTIME, found)) return 0;
    if (!strcmp(path, folder)) strcpy(identity, "root");
    else sprintf(identity, "%llu-%lld-%u", found->stx_ino, found->stx_btime.tv_sec, found->stx_btime.tv_nsec);
    snprintf(pin, sizeof pin, "%s/%s.pin", record, identity);
    if (S_ISREG(found->stx_mode)) link(path, pin);
    return S_ISREG(found->stx_mode) || S_ISDIR(found->stx_mode) || S_ISLNK(found->stx_mode);
}

static void save(const char *path, int whole_tree);

static void list(const char *path, int out, int whole_tree) {
    char child[PATH_MAX], identity[80];
    struct statx found;
    DIR *entries = opendir(path);
    for (struct dirent *each; entries && (each = readdir(entries));) {
        if (!strcmp(each->d_name, ".") || !strcmp(each->d_name, "..")) continue;
        snprintf(child, sizeof child, "%s/%s", path, each->d_name);
        if (!identify(child, &found, identity)) continue;
        dprintf(out, "%s %u %u %u %s%c", identity, found.stx_mode, found.stx_uid, found.stx_gid, each->d_name, 0);
        if (whole_tree || S_ISLNK(found.stx_mode)) save(child, whole_tree);
    }
    if (entries) closedir(entries);
}

static void save(const char *path, int whole_tree) {
    char identity[80], source[PATH_MAX], draft[PATH_MAX], final[PATH_MAX];
    struct statx found;
    if (!identify(path, &found, identity)) return;
    snprintf(draft, sizeof draft, "%s/%s.draft", record, identity);
    snprintf(final, sizeof final, "%s/%s", record, identity);
    int out = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (out < 0) abort();
    if (S_ISDIR(found.stx_mode)) {
        list(path, out, whole_tree);
    } else if (S_ISLNK(found.stx_mode)) {
        dprintf(out, "%.*s", (int)readlink(path, source, sizeof source), source);
    } else {
        /* Closing a file drops the process's POSIX locks on it, and SQLite relies on those. So a
         * descriptor of a locked file stays open. */
        static struct { int descriptor; unsigned long long inode; } kept[4096];
        static int count;
        int in = -1;
        for (int at = count - 1; at >= 0; at--) {
            struct stat now;
            if (fstat(kept[at].descriptor, &now) || now.st_ino != kept[at].inode) kept[at] = kept[--count];
            else if (now.st_ino == found.stx_ino) in = kept[at].descriptor;
        }
        int fresh = in < 0;
        if (fresh) in = open(path, O_RDONLY | O_CLOEXEC);
        for (off_t offset = 0; sendfile(out, in, &offset, 1 << 30) > 0;) {}
        struct flock lock = {.l_type = F_WRLCK};
        if (fresh && count < 4096 && !fcntl(in, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK) {
            kept[count].descriptor = in;
            kept[count++].inode = found.stx_ino;
        } else if (fresh) {
            close(in);
        }
    }
    close(out);
    rename(draft, final);
}

static int synced(const char *call, int descriptor, int whole_tree) {
    char name[40], path[PATH_MAX] = "";
    int result = ((int (*)(int))dlsym(RTLD_NEXT, call))(descriptor);
    sprintf(name, "/proc/self/fd/%d", descriptor);
    if (result || !folder || !record || readlink(name, path, sizeof path - 1) < 0) return result;
    size_t length = strlen(folder);
    if (strncmp(path, folder, length) || (path[length] && path[length] != '/')) return result;
    int lock = open(record, O_RDONLY | O_CLOEXEC);
    flock(lock, LOCK_EX);
    save(whole_tree ? folder : path, whole_tree);
    flock(lock, LOCK_UN);
    close(lock);
    return result;
}

int fsync(int descriptor) { return synced("fsync", descriptor, 0); }
int fdatasync(int descriptor) { return synced("fdatasync", descriptor, 0); }
int syncfs(int descriptor) { return synced("fsync", descriptor, 1); }
