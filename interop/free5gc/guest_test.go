//go:build interop && linux

package free5gc

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/release/free5gc/gtp5g"
	"github.com/idlewheel/idlewheel/pfcp"
)

// The AMF needs SCTP and the UPF needs gtp5g. So they run in a QEMU guest, with
// the gNB and idlewheel, and this test binary is the guest's init. The guest's
// only link leads to the test's own network namespace.

// modules are in the order in which they can be loaded.
var modules = []string{
	"virtio_ring", "virtio", "virtio_pci_legacy_dev", "virtio_pci_modern_dev", "virtio_pci", "failover", "net_failover", "virtio_net",
	"udp_tunnel", "ip6_udp_tunnel", "crc32c_generic", "libcrc32c", "sctp", "sch_ingress", "cls_bpf", "xfrm_algo", "xfrm_user", "gtp5g",
}

const guestRPC = upfAddress + ":7000"

func TestMain(m *testing.M) {
	if os.Args[0] == "/init" {
		panic(serveGuest())
	}
	testenv.Main(m)
}

func serveGuest() error {
	for _, mount := range [][2]string{{"proc", "/proc"}, {"sysfs", "/sys"}, {"devtmpfs", "/dev"}, {"tmpfs", "/tmp"}, {"bpf", "/sys/fs/bpf"}} {
		if err := errors.Join(os.MkdirAll(mount[1], 0o755), unix.Mount(mount[0], mount[1], mount[0], 0, "")); err != nil {
			return err
		}
	}
	for _, name := range modules {
		image, err := os.ReadFile("/modules/" + name + ".ko")
		if err != nil {
			continue // it may be built in
		}
		if err := unix.InitModule(image, ""); err != nil {
			return fmt.Errorf("load %s: %w", name, err)
		}
	}
	if err := errors.Join(
		os.Setenv("PATH", "/bin"), raise("lo", internet+"/32"),
		raise("eth0", upfAddress+"/24", amfAddress+"/24", gnbAddress+"/24"), rpc.Register(newMachine("/lab")), rpc.Register(Kernel{}),
	); err != nil {
		return err
	}
	echo, err := net.ListenPacket("udp", internet+":7")
	if err != nil {
		return err
	}
	go func() {
		for packet := make([]byte, 64); ; {
			if n, from, err := echo.ReadFrom(packet); err == nil {
				_, _ = echo.WriteTo(packet[:n], from) // the sender counts it as lost
			}
		}
	}()
	listener, err := net.Listen("tcp", guestRPC)
	if err != nil {
		return err
	}
	rpc.Accept(listener)
	return net.ErrClosed
}

// raise gives a device its addresses, and brings it up.
func raise(device string, prefixes ...string) error {
	link, err := netlink.LinkByName(device)
	if err != nil {
		return fmt.Errorf("%s: %w", device, err)
	}
	for _, prefix := range prefixes {
		address, err := netlink.ParseAddr(prefix)
		if err != nil {
			return err
		}
		if err := netlink.AddrAdd(link, address); err != nil {
			return fmt.Errorf("%s on %s: %w", prefix, device, err)
		}
	}
	return netlink.LinkSetUp(link)
}

// Kernel is the guest's kernel, as net/rpc offers it.
type Kernel struct{}

// Sessions returns what the UPF has put in gtp5g.
func (Kernel) Sessions(_ struct{}, sessions *[]pfcp.Adoption) (err error) {
	*sessions, err = gtp5g.Sessions()
	return err
}

// guest is the test's end of the guest.
type guest struct {
	t    *testing.T
	rpc  *rpc.Client
	dir  string // where copies of its logs go
	logs map[string]string
}

// boot starts a guest that has these programs, and the lab's folder as /lab.
func boot(t *testing.T, here *Machine, programs ...string) *guest {
	root := t.TempDir()
	put := func(from, to string) {
		data, err := os.ReadFile(from)
		check(t, errors.Join(err, os.MkdirAll(filepath.Dir(root+to), 0o755), os.WriteFile(root+to, data, 0o755)))
	}
	self, err := os.Executable()
	check(t, err)
	put(self, "/init")
	for _, program := range programs {
		put(program, "/bin/"+filepath.Base(program))
		libraries, _ := exec.Command("ldd", program).Output() // fails for a static program
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
			put(library, library)
		}
	}
	var kernel string
	check(t, filepath.WalkDir(installed(t, "GUEST_KERNEL"), func(path string, _ fs.DirEntry, err error) error {
		switch name := filepath.Base(path); {
		case strings.HasPrefix(name, "vmlinuz-"):
			kernel = path
		case strings.HasSuffix(name, ".ko") && slices.Contains(modules, strings.TrimSuffix(name, ".ko")):
			put(path, "/modules/"+name)
		}
		return err
	}))
	put(installed(t, "GTP5G_KO"), "/modules/gtp5g.ko")
	check(t, os.CopyFS(root+"/lab/config", os.DirFS(here.dir+"/config")))
	check(t, os.CopyFS(root+"/lab/cert", os.DirFS(here.dir+"/cert")))
	initrd := filepath.Join(t.TempDir(), "initrd")
	check(t, here.Run(Program{Args: []string{"sh", "-c", `cd "$0" && find . | cpio --quiet -o -H newc >"$1"`, root, initrd}}, new(string)))
	check(t, here.Start(Program{Name: "guest", Args: []string{
		"qemu-system-x86_64", "-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "2G", "-nodefaults", "-display", "none", "-no-reboot",
		"-serial", "stdio", "-nic", "tap,ifname=guest,script=no,downscript=no,model=virtio-net-pci", "-kernel", kernel, "-initrd", initrd,
		"-append", "console=ttyS0 loglevel=4 panic=-1 mitigations=off",
	}}, nil))

	g := &guest{t: t, dir: here.dir, logs: map[string]string{}}
	await(t, 5*time.Minute, "the guest", func() bool {
		conn, err := net.DialTimeout("tcp", guestRPC, time.Second)
		if err == nil {
			g.rpc = rpc.NewClient(conn)
		}
		return err == nil
	})
	t.Cleanup(func() {
		for name := range g.logs {
			g.log(name)
		}
	})
	return g
}

func (g *guest) start(name string, args ...string) {
	check(g.t, g.rpc.Call("Machine.Start", Program{Name: name, Args: args}, nil))
	g.log(name)
}

func (g *guest) stop(name string, signal unix.Signal) {
	check(g.t, g.rpc.Call("Machine.Stop", Ending{name, signal}, nil))
}

func (g *guest) run(args ...string) (output string) {
	g.t.Helper()
	check(g.t, g.rpc.Call("Machine.Run", Program{Args: args}, &output))
	return output
}

// log returns all that a program has printed, and keeps a copy in the lab's folder.
func (g *guest) log(name string) string {
	var more string
	check(g.t, g.rpc.Call("Machine.Log", Tail{name, len(g.logs[name])}, &more))
	g.logs[name] += more
	if more != "" {
		check(g.t, os.WriteFile(filepath.Join(g.dir, name+".log"), []byte(g.logs[name]), 0o644))
	}
	return g.logs[name]
}

func (g *guest) sessions() (sessions []pfcp.Adoption) {
	check(g.t, g.rpc.Call("Kernel.Sessions", struct{}{}, &sessions))
	return sessions
}

func (g *guest) crashed() (names []string) {
	check(g.t, g.rpc.Call("Machine.Crashed", struct{}{}, &names))
	return names
}
