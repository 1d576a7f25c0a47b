// What passes between the kernel's stack and pith, by traffic-control hooks.
//
// The conduit is a tap that the data plane reads and writes. A frame on it says in its Ethernet
// addresses, which the IP header makes redundant, which port it belongs to.
#pragma once

#include <linux/pkt_cls.h>

#include "maps.h"

// Leaves the packet to the device's other programs, and then to the stack.
#define NEXT TC_ACT_UNSPEC

enum origin { SENT_HERE = 1, ARRIVED = 2 };

// Stands for the destination address of a frame to the data plane.
struct label {
	__u16 port;
	__u8 origin;
	__u8 unused[3];
};

// The conduit's interface index.
MAP(conduit, ARRAY, __u32, __u32, 1, 0);

static __always_inline __u32 conduit_index(void)
{
	__u32 zero = 0, *ifindex = bpf_map_lookup_elem(&conduit, &zero);

	return ifindex ? *ifindex : 0;
}

static __always_inline bool load_ip(struct __sk_buff *skb, struct iphdr *ip)
{
	return conduit_index() && skb->protocol == bpf_htons(ETH_P_IP) &&
	       !bpf_skb_load_bytes(skb, ETH_HLEN, ip, sizeof(*ip));
}

static __always_inline bool label(struct __sk_buff *skb, const struct port *port, enum origin origin)
{
	struct label label = { .port = port->id, .origin = origin };

	return !bpf_skb_store_bytes(skb, 0, &label, ETH_ALEN, 0);
}

// Runs on what the kernel sends by a port. The workers get the multicast of this machine's
// programs: a copy of it on a LAN, and the only one on a logical subnet, which the kernel would flood.
SEC("classifier")
int pith_sent(struct __sk_buff *skb)
{
	const struct port *port = port_of(skb->ifindex);
	struct iphdr ip;
	__u8 to[ETH_ALEN];

	if (!port)
		return NEXT;
	if (!skb->vlan_present && load_ip(skb, &ip) && is_routable_group(ip.daddr) &&
	    ip.protocol != IPPROTO_IGMP && ip.ttl > 1 && is_local(ip.saddr) &&
	    !bpf_skb_load_bytes(skb, 0, to, ETH_ALEN) && label(skb, port, SENT_HERE)) {
		if (port->medium == SUBNET)
			return bpf_redirect(conduit_index(), 0);
		bpf_clone_redirect(skb, conduit_index(), 0);
		if (bpf_skb_store_bytes(skb, 0, to, ETH_ALEN, 0))
			return TC_ACT_SHOT;
	}
	if (port->medium != OWN_VLAN)
		return NEXT;
	if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), port->tag))
		return TC_ACT_SHOT;
	return bpf_redirect(port->trunk, 0);
}

// Runs on what the XDP program has passed on a trunk. That includes multicast whose tag travelled
// beside the frame, as it does over a veth, where XDP cannot see it.
SEC("classifier")
int pith_tagged(struct __sk_buff *skb)
{
	if (!skb->vlan_present || skb->vlan_proto != bpf_htons(ETH_P_8021Q))
		return NEXT;

	__u32 ifindex = vlan_index(skb->ifindex, skb->vlan_tci);
	const struct port *port = port_of(ifindex);
	struct iphdr ip;

	if (!port)
		return NEXT;

	bool ours = load_ip(skb, &ip) && is_routable_group(ip.daddr);

	if (!ours && port->medium != OWN_VLAN)
		return NEXT;
	if (bpf_skb_vlan_pop(skb) || (ours && !label(skb, port, ARRIVED)))
		return TC_ACT_SHOT;
	return ours ? bpf_redirect(conduit_index(), 0) : bpf_redirect(ifindex, BPF_F_INGRESS);
}

// Runs on what a worker writes to the conduit, whose source address is DELIVERED and then the index
// of the device on which the kernel is to receive it.
SEC("classifier")
int pith_deliver(struct __sk_buff *skb)
{
	__u32 ifindex;

	if (bpf_skb_load_bytes(skb, ETH_ALEN + 2, &ifindex, sizeof(ifindex)))
		return TC_ACT_SHOT;
	return bpf_redirect(ifindex, BPF_F_INGRESS);
}
