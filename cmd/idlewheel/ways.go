package main

// wayFlags choose how the UPF is watched.
var wayFlags = []settingFlag{
	{"upf-netns", "upfNetns", "watch the UPF in this network namespace, from the host's ends of its veth pairs", "path"},
	{"trace-xdp", "traceXdp", "watch a UPF that forwards in XDP, by tracing its program", "bool"},
	{"mirror", "mirror", "watch the copies of N3, N9 and N4 that arrive here; sends no report", "interface"},
	{"upf-address", "upfAddresses", "with --mirror, an address of the UPF; may be repeated", "address"},
	{"mirror-release", "mirrorRelease", "allow --release from a mirror, which can lose packets without a sign", "bool"},
}
