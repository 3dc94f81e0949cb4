package doctor

import (
	"cmp"
	"context"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/internal/api"
	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/host"
	"github.com/idlewheel/idlewheel/internal/packet"
	"github.com/idlewheel/idlewheel/pfcp"
)

// patience is how long a running instance has to answer.
const patience = 10 * time.Second

// Examine looks at this process's network namespace, and at the instance that
// conf names. It loads the programs but attaches them nowhere.
func Examine(ctx context.Context, conf *config.Config) *Facts {
	f := &Facts{Clsact: conf.Clsact, Pinned: host.Pinned(conf.StateDir)}
	pinDir, err := host.FindPins(conf.StateDir)
	f.PinsErr = err
	if err == nil {
		ring, _ := bpf.PinnedBacklog(pinDir) // zero if it cannot be read
		f.RingFull = ring.Lost > 0 && ring.Len > ring.Cap/2
	}
	var name unix.Utsname
	if err := unix.Uname(&name); err == nil {
		f.Kernel = unix.ByteSliceToString(name.Release[:])
	}
	f.Lacks, f.MayMount = capabilities()
	if conf.Way.Mirror != "" { // which sends nothing
		f.Lacks = slices.DeleteFunc(f.Lacks, func(name string) bool { return name == "CAP_NET_RAW" })
	}
	if len(f.Lacks) == 0 {
		f.LoadErr = host.CheckPrograms()
	}
	if path, ok := host.BPFFS(conf.StateDir); ok {
		f.BPFFS = path
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	client := api.NewClient(conf.StateDir)
	defer client.Close()
	f.Core, _ = client.CheckReleases(ctx) // first, since its faults then come as notices
	status, err := client.Status(ctx)
	f.DaemonErr = err
	if err == nil {
		f.Daemon = &status
	}
	f.Way = api.Way{UPFNetns: conf.Way.UPFNetns, TraceXDP: conf.Way.TraceXDP, Mirror: conf.Way.Mirror}
	if f.Daemon != nil && f.Way == (api.Way{}) {
		f.Way = f.Daemon.Way
	}
	f.examineNetwork(conf)
	return f
}

// examineNetwork looks where the way of watching has the UPF, and for other places that may.
func (f *Facts) examineNetwork(conf *config.Config) {
	listed := conf.Interfaces
	if f.Way.Mirror != "" {
		listed = []string{f.Way.Mirror}
	}
	f.InterfacesErr = host.Within(f.Way.UPFNetns, func() (err error) {
		f.Interfaces, err = host.Interfaces(listed, conf.TrustXDP)
		if err != nil {
			return err
		}
		f.Absent = host.Absent(listed, f.Interfaces)
		f.Policies, f.PoliciesErr = host.Policies(f.Interfaces)
		f.N4Sockets, f.GTPUSockets = host.BoundTo(cmp.Or(conf.Way.N4Port, pfcp.Port)), host.BoundTo(packet.GTPUPort)
		return nil
	})
	if f.Way == (api.Way{}) {
		f.Containers = host.Containers(f.Interfaces)
	}
}

func capabilities() (lacks []string, mayMount bool) {
	// Only the first user namespace maps every id, and only its capabilities count for eBPF.
	ids, err := os.ReadFile("/proc/self/uid_map")
	counts := err != nil || strings.Contains(string(ids), "4294967295")
	admin := counts && host.Capable(unix.CAP_SYS_ADMIN)
	for name, held := range map[string]bool{
		"CAP_BPF":       admin || counts && host.Capable(unix.CAP_BPF),
		"CAP_PERFMON":   admin || counts && host.Capable(unix.CAP_PERFMON),
		"CAP_NET_ADMIN": host.Capable(unix.CAP_NET_ADMIN),
		"CAP_NET_RAW":   host.Capable(unix.CAP_NET_RAW),
	} {
		if !held {
			lacks = append(lacks, name)
		}
	}
	slices.Sort(lacks)
	return lacks, admin
}
