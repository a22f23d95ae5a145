//! What the eBPF probes tell user space, and what it tells them.
