// Stands in for SCTP on a kernel that has none. Preloaded in both the AMF and
// the gNB, it turns their one association into a Unix socket that keeps message
// boundaries. Each message starts with its stream and its payload protocol.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netinet/in.h>
#include <netinet/sctp.h>
#include <poll.h>
#include <string.h>
#include <sys/un.h>

#define libc(function) ((typeof(function) *)dlsym(RTLD_NEXT, #function))

static const struct sockaddr_un meeting_place = {AF_UNIX, "\0ngap"};
static const in_port_t ngap_port = 38412;
static const int streams = 4;

// A tag with no message behind it says that the association is up.
struct tag {
	uint32_t stream, protocol;
};

static int is_ours(int fd)
{
	int type = 0, family = 0;
	socklen_t size = sizeof type;

	libc(getsockopt)(fd, SOL_SOCKET, SO_TYPE, &type, &size);
	libc(getsockopt)(fd, SOL_SOCKET, SO_DOMAIN, &family, &size);
	return family == AF_UNIX && type == SOCK_SEQPACKET;
}

static int put(int fd, struct tag tag, const void *data, size_t size)
{
	struct iovec parts[] = {{&tag, sizeof tag}, {(void *)data, size}};

	poll(&(struct pollfd){fd, POLLOUT}, 1, -1);
	return sendmsg(fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, MSG_NOSIGNAL) < 0 ? -1 : (int)size;
}

static void name_peer(struct sockaddr *address, socklen_t *size)
{
	struct sockaddr_in peer = {AF_INET, htons(ngap_port), {htonl(INADDR_LOOPBACK + 1)}};

	if (address) {
		memcpy(address, &peer, sizeof peer);
		*size = sizeof peer;
	}
}

int socket(int family, int type, int protocol)
{
	return protocol == IPPROTO_SCTP ? libc(socket)(AF_UNIX, SOCK_SEQPACKET, 0) : libc(socket)(family, type, protocol);
}

int bind(int fd, __CONST_SOCKADDR_ARG address, socklen_t size)
{
	if (!is_ours(fd))
		return libc(bind)(fd, address, size);
	if (address.__sockaddr_in__->sin_port != htons(ngap_port))
		return 0; // the gNB's own end needs no name
	return libc(bind)(fd, &meeting_place, sizeof meeting_place);
}

int sctp_bindx(int fd, struct sockaddr *addresses, int count, int flags)
{
	return bind(fd, addresses, sizeof *addresses);
}

int connect(int fd, __CONST_SOCKADDR_ARG address, socklen_t size)
{
	if (!is_ours(fd))
		return libc(connect)(fd, address, size);
	return libc(connect)(fd, &meeting_place, sizeof meeting_place) ?: put(fd, (struct tag){}, "", 0);
}

int accept(int listener, __SOCKADDR_ARG address, socklen_t *size)
{
	if (!is_ours(listener))
		return libc(accept)(listener, address, size);
	int fd = accept4(listener, NULL, NULL, 0);

	name_peer(address.__sockaddr__, size);
	if (fd >= 0)
		put(fd, (struct tag){}, "", 0);
	return fd;
}

int setsockopt(int fd, int level, int option, const void *value, socklen_t size)
{
	return is_ours(fd) ? 0 : libc(setsockopt)(fd, level, option, value, size);
}

int getsockopt(int fd, int level, int option, void *value, socklen_t *size)
{
	if (level != IPPROTO_SCTP)
		return libc(getsockopt)(fd, level, option, value, size);
	memset(value, 0, *size);
	switch (option) {
	case SCTP_STATUS:
		*(struct sctp_status *)value = (struct sctp_status){.sstat_instrms = streams, .sstat_outstrms = streams};
		break;
	case SCTP_EVENTS:
		*size = sizeof(struct sctp_event_subscribe);
		break;
	case SCTP_PEER_ADDR_PARAMS:
		*size = sizeof(struct sctp_paddrparams);
	}
	return 0;
}

int sctp_sendmsg(int fd, const void *data, size_t size, struct sockaddr *to, socklen_t to_size,
		 uint32_t protocol, uint32_t flags, uint16_t stream, uint32_t ttl, uint32_t context)
{
	return put(fd, (struct tag){stream, protocol}, data, size);
}

int sctp_recvmsg(int fd, void *data, size_t size, struct sockaddr *from, socklen_t *from_size,
		 struct sctp_sndrcvinfo *info, int *flags)
{
	struct tag tag;
	struct iovec parts[] = {{&tag, sizeof tag}, {data, size}};

	poll(&(struct pollfd){fd, POLLIN}, 1, -1);
	int got = recvmsg(fd, &(struct msghdr){.msg_iov = parts, .msg_iovlen = 2}, 0) - sizeof tag;

	name_peer(from, from_size);
	*flags = MSG_EOR;
	if (got > 0) {
		if (info)
			*info = (struct sctp_sndrcvinfo){.sinfo_stream = tag.stream, .sinfo_ppid = tag.protocol};
		return got;
	}
	*flags |= MSG_NOTIFICATION;
	*(struct sctp_assoc_change *)data = (struct sctp_assoc_change){
		.sac_type = SCTP_ASSOC_CHANGE,
		.sac_length = sizeof(struct sctp_assoc_change),
		.sac_state = got == 0 ? SCTP_COMM_UP : SCTP_COMM_LOST,
		.sac_outbound_streams = streams,
		.sac_inbound_streams = streams,
	};
	return sizeof(struct sctp_assoc_change);
}
