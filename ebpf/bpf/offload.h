// Replication in the kernel, for plain datagrams of plain entries.
//
// This path never drops: whatever is not certain to leave by every output goes to a worker, which
// decides and counts as it always does.
#pragma once

#include <linux/udp.h>

#include "maps.h"

#define MAX_PORTS 1024
#define MAX_FANOUTS 4096
#define DETOUR_BITS 6
#define NO_METER 0xffffffff
// No frame is longer than a page.
#define MAX_PAYLOAD_WORDS 1024

// Set by the loader. When it is false the verifier removes all that follows.
const volatile __u8 offload = false;

// The source is zero, for any, except on a PIM port.
struct flow {
	__be32 source;
	__be32 group;
};

struct route {
	__u32 fanout;
	__u32 meter;
};

// What the entries with one accept set and one output set have in common.
struct fanout {
	__u64 accept[MAX_PORTS / 64];
	__u64 mtu; // The least of the outputs'. Zero while any of them is unusable.
};

// The last frame of some groups that went to a queue's worker. Their later frames must not
// overtake it, so they follow it until the worker has caught up.
struct detour {
	__u32 last; // The gauge's `admitted` after that frame.
	// Under overload the worker never would catch up. So once its ring has filled, the frames
	// that only follow are dropped until it has.
	__u32 shedding;
};

MAP(routes, HASH, struct flow, struct route, 1, BPF_F_NO_PREALLOC);
MAP(meters, ARRAY, __u32, __u64, 1, BPF_F_MMAPABLE);
// Both by the number of a fanout.
MAP(fanouts, HASH, __u32, struct fanout, MAX_FANOUTS, BPF_F_NO_PREALLOC);
struct {
	__uint(type, BPF_MAP_TYPE_HASH_OF_MAPS);
	__uint(max_entries, MAX_FANOUTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__array(values, struct {
		__uint(type, BPF_MAP_TYPE_DEVMAP);
		__uint(max_entries, 1);
		__uint(key_size, sizeof(__u32));
		__uint(value_size, sizeof(struct bpf_devmap_val));
	});
} devices SEC(".maps");
// By slot, and then by a hash of the group.
MAP(detours, ARRAY, __u32, struct detour, 1, 0);
// One more than the port whose copies this CPU is about to hand to the driver, or zero.
MAP(sending, PERCPU_ARRAY, __u32, __u32, 1, 0);

static __always_inline struct detour *detour_of(__u32 slot, __be32 group)
{
	__u32 key = slot << DETOUR_BITS | bpf_ntohl(group) * 0x9e3779b1 >> (32 - DETOUR_BITS);

	return bpf_map_lookup_elem(&detours, &key);
}

static __always_inline bool is_pending(const struct detour *detour, __u32 forwarded, __s32 backlog)
{
	return backlog > 0 && detour->last - forwarded - 1 < (__u32)backlog;
}

// Reduces a one's complement sum of less than 2^48 to 16 bits (RFC 1071).
static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffff) + (sum >> 16 & 0xffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u16 header_sum(const struct iphdr *ip)
{
	__u32 words[5];

	__builtin_memcpy(words, ip, sizeof(words));
	return fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]);
}

// The devices that get a copy, if nothing about the datagram or its entry needs a worker.
static __always_inline void *plain_outputs(const struct xdp_md *ctx, const struct iphdr *ip,
					   const struct port *port, __u32 *meter)
{
	long received = (void *)(long)ctx->data_end - (void *)ip;
	__u32 length = bpf_ntohs(ip->tot_len), network = bpf_ntohl(ip->saddr) >> 24;
	struct flow flow = { port->pim ? ip->saddr : 0, ip->daddr };

	if (ip->version != 4 || ip->ihl != 5 || length < sizeof(*ip) || length > received ||
	    ip->ttl <= 1 || network == 0 || network == 127 || network >= 224 ||
	    header_sum(ip) != 0xffff)
		return NULL;

	const struct route *route = bpf_map_lookup_elem(&routes, &flow);

	if (!route)
		return NULL;

	__u32 number = route->fanout, id = port->id % MAX_PORTS;
	const struct fanout *fanout = bpf_map_lookup_elem(&fanouts, &number);

	if (!fanout || length > fanout->mtu || !(fanout->accept[id / 64] >> id % 64 & 1))
		return NULL;
	*meter = route->meter;
	return bpf_map_lookup_elem(&devices, &number);
}

// Completes a UDP checksum that holds only the pseudo-header's sum, and says whether it changed.
static __always_inline bool complete_checksum(struct iphdr *ip, void *end)
{
	struct udphdr *udp = (void *)(ip + 1);

	if (ip->protocol != IPPROTO_UDP || ip->frag_off & (MORE_FRAGMENTS | FRAGMENT_OFFSET) ||
	    (void *)(udp + 1) > end || bpf_ntohs(udp->len) + sizeof(*ip) != bpf_ntohs(ip->tot_len) ||
	    udp->check != fold((__u64)ip->saddr + ip->daddr + bpf_htons(IPPROTO_UDP) + udp->len))
		return false;

	__u16 unfinished = udp->check;
	__u8 *next = (void *)udp;
	__u64 sum = 0;

#pragma nounroll
	for (int word = 0; word < MAX_PAYLOAD_WORDS && (void *)next + 4 <= end; word++, next += 4)
		sum += *(__u32 *)next;
	if ((void *)next + 2 <= end) {
		sum += *(__u16 *)next;
		next += 2;
	}
	if ((void *)next + 1 <= end)
		sum += bpf_htons(*next << 8);
	udp->check = (__u16)~fold(sum) ?: 0xffff;
	return udp->check != unfinished;
}

static __always_inline int replicate(struct xdp_md *ctx, const struct port *port, void *outputs,
				     __u32 meter)
{
	__u64 *metered = bpf_map_lookup_elem(&meters, &meter);
	struct tally *tally = tally_of(port);
	struct iphdr *ip = ip_header(ctx);

	if (!tally || !ip)
		return XDP_ABORTED;

	long received = (void *)(long)ctx->data_end - (void *)ethernet_header(ip);
	long padding = received - ETH_HLEN - bpf_ntohs(ip->tot_len);
	// RFC 1624.
	__u32 check = ip->check + bpf_htons(0x0100);
	__u8 *group = (__u8 *)&ip->daddr;
	__u8 mac[ETH_ALEN] = { 0x01, 0x00, 0x5e, group[1] & 0x7f, group[2], group[3] };

	__builtin_memcpy(ethernet_header(ip)->h_dest, mac, ETH_ALEN);
	ip->ttl--;
	ip->check = check + (check >= 0xffff);
	if (padding && (bpf_xdp_adjust_tail(ctx, -padding) || !(ip = ip_header(ctx))))
		return XDP_ABORTED;

	if (metered)
		__sync_fetch_and_add(metered, 1);
	tally->offloaded++;
	tally->rx_bytes += received;
	tally->checksums_completed += complete_checksum(ip, (void *)(long)ctx->data_end);
	return bpf_redirect_map(outputs, 0, BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS);
}

// Runs on each copy, just before its device's driver gets it.
SEC("xdp/devmap")
int pith_egress(struct xdp_md *ctx)
{
	const struct port *port = port_of(ctx->egress_ifindex);
	__u32 zero = 0, *current = bpf_map_lookup_elem(&sending, &zero);
	struct tally *tally = port ? tally_of(port) : NULL;
	struct iphdr *ip = ip_header(ctx);

	if (!port || !tally || !current || !ip)
		return XDP_DROP;
	__builtin_memcpy(ethernet_header(ip)->h_source, port->mac, ETH_ALEN);
	tally->tx_packets++;
	tally->tx_bytes += ETH_HLEN + bpf_ntohs(ip->tot_len);
	*current = port->id + 1;
	return XDP_PASS;
}

// Runs just after the driver has taken a device map's frames, ours or anyone's. Its arguments are
// the two devices, the frames sent, the frames dropped and an error.
SEC("raw_tracepoint/xdp_devmap_xmit")
int pith_refusals(struct bpf_raw_tracepoint_args *ctx)
{
	__u32 zero = 0, *current = bpf_map_lookup_elem(&sending, &zero);

	if (!current || !*current)
		return 0;

	__u32 id = *current - 1;
	struct tally *tally = bpf_map_lookup_elem(&tallies, &id);

	if (tally)
		tally->tx_refused += (__u32)ctx->args[3];
	*current = 0;
	return 0;
}
