/* Gives Python a look at each request of the kernel's before pyfuse3 has it. See raw_requests.py for the other half.
 *
 * This library is loaded before pyfuse3, so the dynamic linker binds pyfuse3's calls of fuse_session_receive_buf to the
 * function below. pyfuse3 makes that call with the GIL held, and reads the next request when it returns -EINTR.
 */
#define _GNU_SOURCE
#define FUSE_USE_VERSION 32

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <stdint.h>
#include <sys/socket.h>
#include <unistd.h>

/* What becomes of a request. ASK has Python choose one of the others. */
enum route { PASS, ASK, TAKE, ACKNOWLEDGE, DROP };

enum { OPCODES = 64, MAX_INIT_WORDS = 64 };

/* Where INIT and its reply have their flags, in 32-bit words after the header. Older kernel headers lack the names. */
enum { OFFER_LOW = 3, OFFER_HIGH = 4, REPLY_LOW = 3, REPLY_HIGH = 8, HAS_HIGH_FLAGS = 1 << 30 };

struct init_reply {
    struct fuse_out_header header;
    uint32_t words[MAX_INIT_WORDS];
};

/* Python sets these. `ask` gets a whole request, or none when the mount has ended. */
unsigned char oceanfs_routes[OPCODES];
enum route (*oceanfs_ask)(const void *request, size_t size);
uint64_t oceanfs_wanted_flags;
int oceanfs_notes_transfers;

/* Python reads these. `oceanfs_transfer` has the fields of the latest READ or WRITE, which are laid out alike. */
int oceanfs_device = -1;
struct fuse_read_in oceanfs_transfer;

/* Keeps the fields of a READ or a WRITE. Of a request that is in a pipe it takes a copy, and leaves it there. */
static int note_transfer(const struct fuse_buf *buffer)
{
    static int copy[2] = {-1, -1};
    struct {
        struct fuse_in_header header;
        struct fuse_read_in fields;
    } peeked, *request = buffer->mem;
    if (buffer->flags & FUSE_BUF_IS_FD) {
        if (copy[0] < 0 && pipe2(copy, O_CLOEXEC | O_NONBLOCK) < 0)
            return -1;
        if (tee(buffer->fd, copy[1], sizeof peeked, 0) < 0 || read(copy[0], &peeked, sizeof peeked) != sizeof peeked)
            return -1;
        request = &peeked;
    }
    if (request->header.opcode == FUSE_READ || request->header.opcode == FUSE_WRITE)
        oceanfs_transfer = request->fields;
    return 0;
}

/* Has libfuse process a request, and returns the size of its reply, which goes to `reply` instead of the kernel. */
static ssize_t capture_reply(struct fuse_session *session, struct fuse_buf *buffer, struct init_reply *reply)
{
    const uint64_t unique = ((struct fuse_in_header *)buffer->mem)->unique;
    ssize_t size = -1;
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends) < 0)
        return -1;
    const int device = fcntl(oceanfs_device, F_DUPFD_CLOEXEC, 0);
    if (device >= 0 && dup3(ends[0], oceanfs_device, O_CLOEXEC) >= 0) {
        fuse_session_process_buf(session, buffer);
        dup3(device, oceanfs_device, O_CLOEXEC);
        do /* Another thread may have sent an invalidation, for which the kernel has no use yet. */
            size = read(ends[1], reply, sizeof *reply);
        while (size > 0 && reply->header.unique != unique);
    }
    close(device);
    close(ends[0]);
    close(ends[1]);
    return size;
}

/* Answers INIT as libfuse would, adding the wanted flags that the kernel offers. libfuse need not know them. */
static int negotiate(struct fuse_session *session, struct fuse_buf *buffer)
{
    const uint32_t *offer = (uint32_t *)((struct fuse_in_header *)buffer->mem + 1);
    const uint32_t low = offer[OFFER_LOW], high = low & HAS_HIGH_FLAGS ? offer[OFFER_HIGH] : 0;
    struct init_reply reply = {0};
    const ssize_t size = capture_reply(session, buffer, &reply);
    if (size <= 0)
        return -EIO;
    reply.words[REPLY_LOW] |= low & ((uint32_t)oceanfs_wanted_flags | HAS_HIGH_FLAGS);
    reply.words[REPLY_HIGH] |= high & (uint32_t)(oceanfs_wanted_flags >> 32);
    /* A caller that is killed withdraws its request, so a read can find nothing although the device was readable. */
    if (fcntl(oceanfs_device, F_SETFL, fcntl(oceanfs_device, F_GETFL) | O_NONBLOCK) < 0)
        return -errno;
    return write(oceanfs_device, &reply, size) < 0 && errno != ENOENT ? -errno : -EINTR;
}

int fuse_session_receive_buf(struct fuse_session *session, struct fuse_buf *buffer)
{
    static int (*receive)(struct fuse_session *, struct fuse_buf *);
    if (!receive)
        receive = dlsym(RTLD_NEXT, "fuse_session_receive_buf");
    const int size = receive(session, buffer);
    if (size == 0 && oceanfs_ask)
        oceanfs_ask(NULL, 0);
    if (size > 0 && oceanfs_notes_transfers && note_transfer(buffer) < 0)
        oceanfs_transfer.fh = 0; /* No handle has this number. */
    if (size <= 0 || buffer->flags & FUSE_BUF_IS_FD) /* libfuse leaves a request of over a page in a pipe. */
        return size == -EAGAIN ? -EINTR : size;

    struct fuse_in_header *request = buffer->mem;
    if (request->opcode == FUSE_INIT) {
        oceanfs_device = fuse_session_fd(session);
        return negotiate(session, buffer);
    }
    enum route route = request->opcode < OPCODES ? oceanfs_routes[request->opcode] : PASS;
    if (route == ASK)
        route = oceanfs_ask(request, size);
    switch (route) {
    case TAKE: /* A FORGET has no reply, and no node is numbered 0. So pyfuse3 lends its task, and does no more. */
        request->opcode = FUSE_FORGET;
        request->nodeid = 0;
        return size;
    case ACKNOWLEDGE: {
        const struct fuse_out_header reply = {.len = sizeof reply, .unique = request->unique};
        return write(oceanfs_device, &reply, sizeof reply) < 0 && errno != ENOENT ? -errno : -EINTR;
    }
    case DROP:
        return -EINTR;
    default:
        return size;
    }
}
