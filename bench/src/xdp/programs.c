/* The XDP programs of the benchmarks: a counting sink, and the two bare baselines. */

#include <linux/bpf.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* Each power of two of nanoseconds has 2^PRECISION buckets, so they are at most 3% wide. */
#define PRECISION 5
#define BUCKETS 1024

/* The start of a generator's frame; traffic/stamp.rs has the layout. */
struct test_frame {
	__u8 headers[42];
	__u8 magic[2];
	__u8 numbers[12];
	__be64 sent;
} __attribute__((packed));

struct delays {
	__u64 buckets[BUCKETS];
};

#define MAP(kind, value_type, name)                \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_##kind); \
		__uint(max_entries, 1);            \
		__type(key, __u32);                \
		__type(value, value_type);         \
	} name SEC(".maps")

MAP(PERCPU_ARRAY, __u64, frames);
MAP(PERCPU_ARRAY, struct delays, delays);
/* The wall clock less the monotonic clock, or 0 while delays are not wanted. */
MAP(ARRAY, __u64, clock_offset);
MAP(XSKMAP, __u32, socket);
/* The loader makes it exactly as large as the fan-out, because a broadcast walks all of it. */
MAP(DEVMAP, __u32, ports);

static __always_inline __u64 bucket_of(__u64 nanoseconds)
{
	__u64 shift = 0;

	for (int step = 32; step; step /= 2)
		if (nanoseconds >> (shift + step) >> PRECISION)
			shift += step;
	return (shift << PRECISION) + (nanoseconds >> shift);
}

/* Counts and drops test frames, and passes the rest. */
SEC("xdp")
int count(struct xdp_md *context)
{
	const struct test_frame *frame = (void *)(long)context->data;
	const __u32 only = 0;

	/* To UDP port 4789, so the test frame is inside VXLAN. */
	if ((void *)(frame + 1) <= (void *)(long)context->data_end && frame->headers[36] == 0x12 &&
	    frame->headers[37] == 0xb5)
		frame = (void *)frame + 50;
	if ((void *)(frame + 1) > (void *)(long)context->data_end || frame->magic[0] != 'p' ||
	    frame->magic[1] != 'D')
		return XDP_PASS;

	__u64 *total = bpf_map_lookup_elem(&frames, &only);
	if (total)
		++*total;

	const __u64 *offset = bpf_map_lookup_elem(&clock_offset, &only);
	if (offset && *offset) {
		struct delays *seen = bpf_map_lookup_elem(&delays, &only);
		__u64 bucket = bucket_of(bpf_ktime_get_ns() + *offset - bpf_be64_to_cpu(frame->sent));

		if (bucket >= BUCKETS)
			bucket = BUCKETS - 1;
		if (seen)
			seen->buckets[bucket]++;
	}
	return XDP_DROP;
}

/* Many drivers set up their XDP transmit queues only while some program is attached. */
SEC("xdp")
int pass(struct xdp_md *context)
{
	return XDP_PASS;
}

SEC("xdp")
int to_socket(struct xdp_md *context)
{
	return bpf_redirect_map(&socket, 0, XDP_DROP);
}

SEC("xdp")
int broadcast(struct xdp_md *context)
{
	return bpf_redirect_map(&ports, 0, BPF_F_BROADCAST);
}
