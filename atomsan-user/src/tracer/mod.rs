//! Events from eBPF probes on an unmodified process.
