//! The lab: real daemons in network namespaces on one shared medium.
