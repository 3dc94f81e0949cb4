// Package bpf is the kernel's side of idlewheel: two tc programs that stamp each
// G-PDU's tunnel with the time, and copy the host's PFCP datagrams into a ring.
//
// [Open] loads the programs and returns a [Probe]. Its [Table] says when a tunnel
// last carried a packet, and its [Tap] yields N4. Both read memory that they share
// with the kernel, so neither makes a system call. With a pin folder all of it
// outlives the process, and the next Open takes it over.
//
// The package needs Linux 5.15 or later on a little-endian machine, and
// CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN. Elsewhere only [Now] and the constants exist.
package bpf

//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -type record probe c/idlewheel.c -- -mcpu=v3 -Wall -Wextra -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
//go:generate go tool bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -no-global-types trace c/trace.c -- -mcpu=v3 -Wall -Wextra -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

// Mark is the socket mark (SO_MARK) of idlewheel's own requests. The tap leaves
// out what carries it.
const Mark = 0x10d1
