// Steers each frame to a worker or to the kernel.
//
// Workers get IGMP, CBT, PIM, routable multicast, and multicast tunnelled to this machine,
// whether bare, on one of our VLANs or in a peer's VXLAN. The kernel gets all else, untouched. Nothing
// is validated here that a worker can validate and count.

#include "kernel.h"
#include "maps.h"
#include "offload.h"

#define IPPROTO_CBT 7
#define ALL_CBT_ROUTERS bpf_htonl(0xe000000f)
#define ALL_PIM_ROUTERS bpf_htonl(0xe000000d)
// The first byte of a Register, and the flag in its fifth of one with no datagram (RFC 7761, 4.9.3).
#define PIM_REGISTER 0x21
#define NULL_REGISTER 0x40
// As long as a worker waits for a missing fragment.
#define FRAGMENT_LIFETIME_NS 1000000000ULL

#define VXLAN_PORT bpf_htons(4789)
#define VALID_VNI 0x08
#define TAG 4

// TUNNELLED is any data under another header, and REFUSED has been counted.
enum kind { OTHER, CONTROL, DATA, TUNNELLED, REFUSED };

// RFC 7348, 5.
struct vxlan {
	struct udphdr udp;
	__u8 flags;
	__u8 reserved[3];
	__be32 vni;
};

// What tells one packet's fragments from another's (RFC 791).
struct packet_id {
	__be32 source;
	__be32 destination;
	__u16 protocol;
	__be16 id;
};

// The tunnel packets whose first fragment held multicast, and when it came.
MAP(our_fragments, LRU_HASH, struct packet_id, __u64, 4096, 0);

// A veth, a promiscuous NIC or a flooding switch also delivers frames meant for other stations.
static __always_inline bool is_for_us(const struct ethhdr *ethernet, const struct port *port)
{
	const __u16 *to = (const __u16 *)ethernet->h_dest, *own = (const __u16 *)port->mac;

	return ethernet->h_dest[0] & 1 || (to[0] == own[0] && to[1] == own[1] && to[2] == own[2]);
}

static __always_inline bool starts_with_multicast(const struct xdp_md *ctx, const struct iphdr *outer)
{
	const void *payload = (const void *)outer + outer->ihl * 4, *end = (void *)(long)ctx->data_end;
	const struct iphdr *inner = payload;
	const __u8 *pim = payload;

	if (outer->protocol == IPPROTO_PIM)
		return payload + 8 <= end && pim[0] == PIM_REGISTER && !(pim[4] & NULL_REGISTER);
	return payload + sizeof(*inner) <= end && inner->version == 4 && is_routable_group(inner->daddr);
}

// Only a first fragment shows the inner header, so the later ones follow where it went.
static __always_inline bool tunnels_multicast(const struct xdp_md *ctx, const struct iphdr *outer,
					      const struct port *port)
{
	struct packet_id packet = { outer->saddr, outer->daddr, outer->protocol, outer->id };

	if (outer->frag_off & FRAGMENT_OFFSET) {
		const __u64 *since = bpf_map_lookup_elem(&our_fragments, &packet);

		if (since && bpf_ktime_get_ns() - *since < FRAGMENT_LIFETIME_NS)
			return true;
		COUNT(port, fragments_to_kernel);
		return false;
	}

	bool ours = starts_with_multicast(ctx, outer);

	if (outer->frag_off & MORE_FRAGMENTS) {
		__u64 now = bpf_ktime_get_ns();

		if (ours)
			bpf_map_update_elem(&our_fragments, &packet, &now, BPF_ANY);
		else
			bpf_map_delete_elem(&our_fragments, &packet);
	}
	return ours;
}

static __always_inline enum kind classify(const struct xdp_md *ctx, const struct iphdr *ip,
					  const struct port *port)
{
	__be32 to = ip->daddr;
	__u8 protocol = ip->protocol;
	bool control, pim = protocol == IPPROTO_PIM && port->registers;

	if (protocol == IPPROTO_IGMP) {
		control = is_multicast(to) || is_local(to);
	} else if (is_routable_group(to)) {
		return DATA;
	} else if (protocol == IPPROTO_CBT) {
		control = to == ALL_CBT_ROUTERS || is_local(to);
	} else if ((protocol == IPPROTO_IPIP || pim) && is_local(to)) {
		if (tunnels_multicast(ctx, ip, port))
			return TUNNELLED;
		control = pim;
	} else {
		control = pim && port->pim && to == ALL_PIM_ROUTERS;
	}

	// The kernel reassembles a control message for the control plane's raw sockets.
	return control && !(ip->frag_off & (MORE_FRAGMENTS | FRAGMENT_OFFSET)) ? CONTROL : OTHER;
}

static __always_inline enum kind classify_vxlan(const struct xdp_md *ctx, struct iphdr *outer,
						bool broadcast)
{
	const struct vxlan *vxlan = (void *)outer + outer->ihl * 4;
	struct iphdr *inner = (void *)(vxlan + 1) + ETH_HLEN;
	const void *end = (void *)(long)ctx->data_end;

	if (outer->protocol != IPPROTO_UDP || outer->frag_off & FRAGMENT_OFFSET ||
	    (void *)(vxlan + 1) > end || vxlan->udp.dest != VXLAN_PORT || !(vxlan->flags & VALID_VNI))
		return OTHER;

	// The kernel's vxlan device would take a broadcast too.
	bool addressed = is_local(outer->daddr);

	if (!addressed && !broadcast)
		return OTHER;

	struct pair key = { bpf_ntohl(vxlan->vni) >> 8, outer->saddr };
	const struct port *subnet = bpf_map_lookup_elem(&peers, &key);

	if (!subnet) {
		key = (struct pair){ key.first | ANY_PEER, 0 };
		if (!(subnet = bpf_map_lookup_elem(&peers, &key)))
			return OTHER;
		COUNT(subnet, not_a_peer);
		return REFUSED;
	}
	if (!addressed || (void *)(inner + 1) > end ||
	    ethernet_header(inner)->h_proto != bpf_htons(ETH_P_IP))
		return OTHER;
	if (outer->frag_off & MORE_FRAGMENTS) {
		COUNT(subnet, fragments_to_kernel);
		return OTHER;
	}

	enum kind kind = classify(ctx, inner, subnet);

	return kind == DATA ? TUNNELLED : kind;
}

// What a frame is, on the port `on` or on one of its VLANs.
static __always_inline enum kind classify_frame(const struct xdp_md *ctx, struct iphdr *ip,
						const struct port *on)
{
	const struct ethhdr *ethernet = ethernet_header(ip);
	bool tagged = ethernet->h_proto == bpf_htons(ETH_P_8021Q);

	if (tagged) {
		const __be16 *tag = (void *)ip;

		ip = (void *)ip + TAG;
		if ((void *)(ip + 1) > (void *)(long)ctx->data_end || tag[1] != bpf_htons(ETH_P_IP))
			return OTHER;
		if (!(on = port_of(vlan_index(ctx->ingress_ifindex, bpf_ntohs(tag[0])))))
			return OTHER;
	}
	// Generic XDP sees again what a worker has given to the kernel.
	if (!is_for_us(ethernet, on) || *(const __u16 *)ethernet->h_source == DELIVERED)
		return OTHER;

	enum kind kind = on->medium == HELPER ? OTHER : classify(ctx, ip, on);

	if (kind == OTHER)
		return classify_vxlan(ctx, ip, ethernet->h_dest[0] & 1);
	return kind == DATA && tagged ? TUNNELLED : kind;
}

static __always_inline int steer(struct xdp_md *ctx, bool frags)
{
	struct iphdr *ip = ip_header(ctx);

	if (!ip || (ethernet_header(ip)->h_proto != bpf_htons(ETH_P_IP) &&
		    ethernet_header(ip)->h_proto != bpf_htons(ETH_P_8021Q)))
		return XDP_PASS;

	const struct port *port = port_of(ctx->ingress_ifindex);
	__u32 queue = ctx->rx_queue_index;

	if (!port)
		return XDP_PASS;

	enum kind kind = classify_frame(ctx, ip, port);

	if (kind == OTHER)
		return XDP_PASS;
	if (kind == REFUSED)
		return XDP_DROP;

	__u32 slot = port->id * MAX_QUEUES + queue;
	struct gauge *gauge = bpf_map_lookup_elem(&gauges, &slot);

	if (queue >= MAX_QUEUES || !gauge || !gauge->control_limit) {
		COUNT(port, no_socket);
		return XDP_PASS;
	}

	__u32 forwarded = *(volatile __u32 *)&gauge->forwarded;
	__u32 first = (void *)(long)ctx->data_end - (void *)(long)ctx->data, chunk = gauge->chunk;
	__u32 length = frags ? bpf_xdp_get_buff_len(ctx) : first;
	// A socket without multi-buffer would get only the first buffer, before Linux 6.6.
	bool single = length <= chunk && length == first;
	bool fits = single || (gauge->longest > chunk && length <= gauge->longest);
	__u32 weight = single ? 1 : (length + chunk - 1) / chunk;
	__s32 backlog = gauge->admitted - forwarded, after = backlog + weight;
	bool crowded = after > (__s32)gauge->data_limit;
	struct detour *detour = NULL;

	if (kind == CONTROL) {
		if (!fits || after > (__s32)gauge->control_limit) {
			COUNT(port, control_to_kernel);
			return XDP_PASS;
		}
	} else if (!fits) {
		COUNT(port, frame_too_long);
		return XDP_DROP;
	} else {
		if (offload && kind == DATA && (detour = detour_of(slot, ip->daddr))) {
			__u32 meter = NO_METER;
			// The kernel would copy only the first of several buffers.
			void *outputs = single ? plain_outputs(ctx, ip, port, &meter) : NULL;

			if (outputs && !is_pending(detour, forwarded, backlog)) {
				detour->shedding = false;
				return replicate(ctx, port, outputs, meter);
			}
			// A frame that needs the worker prolongs the detour, so shedding could not end it.
			detour->shedding = outputs && (detour->shedding || crowded);
			crowded |= detour->shedding;
		}
		if (crowded) {
			COUNT(port, rx_ring_full);
			return XDP_DROP;
		}
	}

	if (bpf_redirect_map(&sockets, slot, XDP_PASS) != XDP_REDIRECT) {
		COUNT(port, no_socket);
		return XDP_PASS;
	}
	// Generic XDP can run on several CPUs for one queue.
	__sync_fetch_and_add(&gauge->admitted, weight);
	if (detour)
		detour->last = gauge->admitted;
	return XDP_REDIRECT;
}

// A jumbo frame may lie in several buffers. Its headers are in the first, which is all that is read.
SEC("xdp.frags")
int pith_steer(struct xdp_md *ctx)
{
	return steer(ctx, true);
}

// For a kernel before 5.18, where every frame is one buffer.
SEC("xdp")
int pith_steer_flat(struct xdp_md *ctx)
{
	return steer(ctx, false);
}
