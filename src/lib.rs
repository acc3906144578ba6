//! On-demand multipath routing for Linux hosts on ad-hoc Wi-Fi.
