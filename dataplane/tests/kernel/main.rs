//! The data plane alone, against the kernel. The tests play the control plane, in namespaces.

mod absence;
mod devices;
mod forwarding;
mod jumbo;
mod offload;
mod reload;
mod rig;
mod subnets;
mod verdicts;
mod vlans;
