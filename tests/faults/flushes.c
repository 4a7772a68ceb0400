/*
 * Preloaded into a node's processes, this keeps a copy of all that they flush. disk.py builds from it what a power cut
 * leaves. Only fsync and fdatasync are replaced, so no way of writing can get past it and count as durable.
 *
 * POWER_DISK     The folder whose flushes are recorded.
 * POWER_FLUSHED  Gets one image for each inode: a file's bytes, or a line for each of a folder's entries.
 * POWER_LATENCY  If set, how many microseconds a flush takes, so that cuts fall inside flushes.
 * POWER_IGNORED  If set, a pattern of the paths under POWER_DISK whose flushes do nothing.
 */

#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

enum { BLOCK_BYTES = 1 << 16 };

static ssize_t must(ssize_t result, const char *what)
{
    if (result < 0)
        err(70, "flushes.c: %s", what);
    return result;
}

static void lock(int descriptor)
{
    while (flock(descriptor, LOCK_EX) < 0)
        if (errno != EINTR)
            must(-1, "flock");
}

static void take_time(void)
{
    const char *latency = getenv("POWER_LATENCY");
    if (latency)
        usleep(atoi(latency));
}

/* Block by block, so a cut in the middle leaves a part of the flush done. */
static void record_file(int file, off_t offset, off_t size, int image)
{
    char cached[BLOCK_BYTES], flushed[BLOCK_BYTES];
    bool has_waited = false;
    while (offset < size) {
        size_t wanted = size - offset < BLOCK_BYTES ? size - offset : BLOCK_BYTES;
        ssize_t length = must(pread(file, cached, wanted, offset), "read");
        if (length == 0)
            break;
        if (must(pread(image, flushed, length, offset), "read") < length || memcmp(cached, flushed, length) != 0) {
            if (!has_waited)
                take_time();
            has_waited = true;
            if (pwrite(image, cached, length, offset) != length)
                must(-1, "write");
        }
        offset += length;
    }
    must(ftruncate(image, offset), "ftruncate");
}

static void record_folder(const char *link, int images, const char *image_name)
{
    take_time();
    lock(images);
    DIR *folder = opendir(link);
    must(folder ? 0 : -1, "opendir");
    FILE *draft = fdopen(must(openat(images, "draft", O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600), "open"), "w");
    for (struct dirent *entry; (entry = readdir(folder));)
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            fprintf(draft, "%ju %c %s\n", (uintmax_t)entry->d_ino, entry->d_type == DT_DIR ? 'd' : 'f', entry->d_name);
    must(fclose(draft), "close");
    closedir(folder);
    must(renameat(images, "draft", images, image_name), "rename");
}

static bool is_recorded(const char *link)
{
    const char *disk = getenv("POWER_DISK"), *ignored = getenv("POWER_IGNORED");
    char path[PATH_MAX] = {0};
    if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, disk, strlen(disk)) != 0)
        return false;
    const char *inner = path + strlen(disk);
    return !ignored || fnmatch(ignored, inner + strspn(inner, "/"), 0) != 0;
}

int fsync(int descriptor)
{
    struct stat status;
    char link[32], image_name[32];
    if (fstat(descriptor, &status) < 0)
        return -1;
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    snprintf(image_name, sizeof image_name, "%ju", (uintmax_t)status.st_ino);
    if (!is_recorded(link))
        return 0;

    int images = must(open(getenv("POWER_FLUSHED"), O_RDONLY | O_CLOEXEC), "open");
    if (S_ISDIR(status.st_mode)) {
        record_folder(link, images, image_name);
    } else {
        /* The caller's descriptor may be for writing only. */
        int file = must(open(link, O_RDONLY | O_CLOEXEC), "open");
        int image = must(openat(images, image_name, O_RDWR | O_CREAT | O_CLOEXEC, 0600), "open");
        lock(image);
        off_t size = must(lseek(file, 0, SEEK_END), "lseek"), flushed = must(lseek(image, 0, SEEK_END), "lseek");
        /* Comparing a whole log at every commit would take most of the processor. */
        bool has_only_grown = (fcntl(descriptor, F_GETFL) & O_APPEND) && flushed < size;
        record_file(file, has_only_grown ? flushed : 0, size, image);
        close(image);
        close(file);
    }
    close(images);
    return 0;
}

int fdatasync(int descriptor)
{
    return fsync(descriptor);
}
