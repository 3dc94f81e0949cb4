// Package free5gc tries idlewheel on an installed free5GC, with UERANSIM as the
// gNB and the UEs. It needs root, the build tag interop, QEMU, cpio and these
// variables:
//
//	FREE5GC_PREFIX  a folder with free5GC's bin, config and cert
//	GUEST_KERNEL    an unpacked amd64 kernel package, with uncompressed modules
//	GTP5G_KO        the gtp5g module for that kernel
//	UERANSIM_BIN    a folder with nr-gnb, nr-ue and nr-cli
//	MONGOD          the mongod program
//	INTEROP_LOGS    optional: a folder in which the logs are kept
package free5gc
