//! The data plane alone, against the kernel. The tests play the control plane, in namespaces.

mod devices;
mod forwarding;
mod offload;
mod rig;
mod subnets;
mod verdicts;
mod vlans;
