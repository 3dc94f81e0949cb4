// Package open5gs tests idlewheel's releases against an installed Open5GS, with
// UERANSIM as the gNB and the UEs. All of it runs in namespaces with no route out.
//
// The tests need root, the build tag interop, and these variables:
//
//	OPEN5GS_PREFIX  the folder that has bin/open5gs-amfd and the rest
//	UERANSIM_BIN    the folder that has nr-gnb, nr-ue and nr-cli
//	MONGOD          the mongod program
//	INTEROP_LOGS    optional: a folder that keeps the configurations and the logs
//
// On a kernel with no SCTP they also need cc and netinet/sctp.h.
package open5gs
