// What the XDP program shares with its loader. Each structure has a twin of the same name in Rust.
// The loader sizes every map whose size is 1 here.
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_QUEUES 256
#define LOW_IFINDEXES 4096

#define MORE_FRAGMENTS bpf_htons(0x2000)
#define FRAGMENT_OFFSET bpf_htons(0x1fff)

#define MAP(name, kind, key_type, value_type, size, flags)                                         \
	struct {                                                                                   \
		__uint(type, BPF_MAP_TYPE_##kind);                                                 \
		__type(key, key_type);                                                             \
		__type(value, value_type);                                                         \
		__uint(max_entries, size);                                                         \
		__uint(map_flags, flags);                                                          \
	} name SEC(".maps")

// The bits of a VLAN tag that name the VLAN.
#define VLAN_ID 0xfff
// The first two bytes of the source address of a frame that a worker has given to the kernel.
#define DELIVERED 0xffff

enum medium {
	WIRE,
	HELPER,	     // A wire on which only tagged frames and VXLAN are ours.
	SUBNET,	     // A kernel vxlan device.
	KERNEL_VLAN, // A kernel VLAN device.
	OWN_VLAN,    // A tap that stands for a VLAN.
};

struct port {
	__u16 id;
	__u8 mac[ETH_ALEN];
	__u8 present;
	__u8 pim;	// The port speaks PIM.
	__u8 registers; // Some port does, so unicast PIM is ours on this one too.
	__u8 medium;
	__u32 trunk; // For OWN_VLAN, the trunk's interface index and the tag.
	__u32 tag;
};

// How far behind a queue's worker is. The worker writes to this through mapped memory.
struct gauge {
	__u32 admitted;      // Frames sent to the socket. It wraps.
	__u32 forwarded;     // Those of them that the worker has finished with.
	__u32 data_limit;    // The backlog at which data is dropped, to keep room for control frames.
	__u32 control_limit; // The backlog at which the ring is full. Zero while there is no socket.
	__u32 longest;       // The longest packet that the socket takes.
	__u32 chunk;         // The bytes in each of its frames. A longer packet takes several.
} __attribute__((aligned(64)));

struct tally {
	__u64 offloaded;
	__u64 rx_bytes;
	__u64 tx_packets;
	__u64 tx_bytes;
	__u64 tx_refused;
	__u64 checksums_completed;
	__u64 no_socket;
	__u64 rx_ring_full;
	__u64 frame_too_long;
	__u64 control_to_kernel;
	__u64 fragments_to_kernel;
	__u64 not_a_peer;
};

// By interface index. An array is much the faster, but an index can be any number.
MAP(low_ports, ARRAY, __u32, struct port, LOW_IFINDEXES, 0);
MAP(high_ports, HASH, __u32, struct port, 1, 0);
// By port.
MAP(tallies, PERCPU_ARRAY, __u32, struct tally, 1, 0);
// Both by slot: port * MAX_QUEUES + queue.
MAP(sockets, XSKMAP, __u32, __u32, 1, 0);
MAP(gauges, ARRAY, __u32, struct gauge, 1, BPF_F_MMAPABLE);
// The machine's unicast addresses.
MAP(local_addresses, HASH, __be32, __u8, 16384, BPF_F_NO_PREALLOC);

struct pair {
	__u32 first, second;
};

// By a trunk's interface index and a tag, the index of the VLAN's device.
MAP(vlans, HASH, struct pair, __u32, 1, 0);
// By a VNI and an underlay address, the peer's subnet. Each subnet is also under ANY_PEER.
#define ANY_PEER (1 << 24)
MAP(peers, HASH, struct pair, struct port, 65536, BPF_F_NO_PREALLOC);

static __always_inline bool is_multicast(__be32 address)
{
	return (address & bpf_htonl(0xf0000000)) == bpf_htonl(0xe0000000);
}

// Routers never forward 224.0.0.0/24 (RFC 5771, 4).
static __always_inline bool is_routable_group(__be32 address)
{
	return is_multicast(address) && (address & bpf_htonl(0xffffff00)) != bpf_htonl(0xe0000000);
}

static __always_inline bool is_local(__be32 address)
{
	return bpf_map_lookup_elem(&local_addresses, &address);
}

// Zero, which no device has, if the VLAN is not ours.
static __always_inline __u32 vlan_index(__u32 trunk, __u32 tag)
{
	struct pair key = { trunk, tag & VLAN_ID };
	const __u32 *ifindex = bpf_map_lookup_elem(&vlans, &key);

	return ifindex ? *ifindex : 0;
}

static __always_inline const struct port *port_of(__u32 ifindex)
{
	const struct port *port = bpf_map_lookup_elem(&low_ports, &ifindex);

	if (!port)
		port = bpf_map_lookup_elem(&high_ports, &ifindex);
	return port && port->present ? port : NULL;
}

static __always_inline struct tally *tally_of(const struct port *port)
{
	__u32 id = port->id;

	return bpf_map_lookup_elem(&tallies, &id);
}

#define COUNT(port, field)                                                                         \
	do {                                                                                       \
		struct tally *tally = tally_of(port);                                              \
		if (tally)                                                                         \
			tally->field++;                                                            \
	} while (0)

// The IP header, if the frame holds 20 bytes of one.
static __always_inline struct iphdr *ip_header(const struct xdp_md *ctx)
{
	struct iphdr *ip = (void *)(long)ctx->data + ETH_HLEN;

	return (void *)(ip + 1) <= (void *)(long)ctx->data_end ? ip : NULL;
}

static __always_inline struct ethhdr *ethernet_header(struct iphdr *ip)
{
	return (void *)ip - ETH_HLEN;
}
