//go:build interop && linux

package open5gs

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"text/template"
	"time"

	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/sbi"
	"github.com/idlewheel/idlewheel/interop/mongo"
)

const (
	nrfURL  = "http://127.0.0.10:7777"
	scpURL  = "http://127.0.0.200:7777"
	gnbName = "UERANSIM-gnb-999-70-1"
)

// function is one of Open5GS's daemons.
type function struct{ Name, Address string }

var (
	upf = function{"upf", "127.0.0.7"}
	smf = function{"smf", "127.0.0.4"}
	amf = function{"amf", "127.0.0.5"}
	// functions are in the order of their start.
	functions = []function{
		{"nrf", "127.0.0.10"}, {"scp", "127.0.0.200"}, {"udr", "127.0.0.20"}, {"udm", "127.0.0.12"}, {"ausf", "127.0.0.11"},
		{"bsf", "127.0.0.15"}, {"pcf", "127.0.0.13"}, {"nssf", "127.0.0.14"}, upf, smf, amf,
	}
	configs = template.Must(template.ParseFiles("testdata/configs.yaml.tmpl"))
)

// network puts the UEs in a namespace of their own. IPv6 is off, since router
// solicitations would make a silent UE look busy.
const network = `
mkdir -p /run/netns /tmp/UERANSIM.proc-table
mount -t tmpfs none /run/netns
mount -t tmpfs none /tmp/UERANSIM.proc-table
ip netns add ues
for in in "" "ip netns exec ues"; do
	$in sysctl -qew net.ipv6.conf.default.disable_ipv6=1 net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0
done
ip -batch - <<END
tuntap add ogstun mode tun
address add 10.45.0.1/16 dev ogstun
link set ogstun up
link add air up type veth peer name air netns ues
address add 192.0.2.1/24 dev air
END
ip -n ues -batch - <<END
link set lo up
address add 192.0.2.2/24 dev air
link set air up
END`

func TestMain(m *testing.M) { testenv.Main(m) }

// core is a running Open5GS with a gNB.
type core struct {
	t    *testing.T      // of the present scene
	ctx  context.Context // of the whole test
	dir  string
	sctp []string // the environment of those that speak NGAP

	mu        sync.Mutex
	processes map[string]*process
}

type process struct {
	*exec.Cmd
	ended chan struct{}
}

func (c *core) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

// within polls until done is true, and reports whether that was in time.
func within(limit time.Duration, done func() bool) bool {
	for deadline := time.Now().Add(limit); !done(); time.Sleep(200 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (c *core) await(what string, done func() bool) {
	c.t.Helper()
	if !within(90*time.Second, done) {
		c.t.Fatalf("%s did not happen; set INTEROP_LOGS to keep the logs", what)
	}
}

func (c *core) run(args ...string) {
	c.t.Helper()
	if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
		c.t.Fatalf("%s: %v\n%s", args[0], err, out)
	}
}

func startCore(t *testing.T, ues []*ue) *core {
	for _, name := range []string{"OPEN5GS_PREFIX", "UERANSIM_BIN", "MONGOD"} {
		if os.Getenv(name) == "" {
			t.Skipf("SKIPPED: %s is not set", name)
		}
	}
	testenv.Privileged(t)
	c := &core{t: t, ctx: t.Context(), dir: os.Getenv("INTEROP_LOGS"), processes: map[string]*process{}}
	if c.dir == "" {
		c.dir = t.TempDir()
	}
	c.must(os.MkdirAll(c.dir, 0o755))
	data := t.TempDir()
	t.Cleanup(func() {
		for name := range c.processes {
			c.stop(name)
		}
	})
	c.run("sh", "-ec", network)
	if fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, unix.IPPROTO_SCTP); err == nil {
		unix.Close(fd)
	} else {
		library := filepath.Join(data, "sctp.so")
		c.run("cc", "-shared", "-fPIC", "-o", library, "testdata/sctp.c", "-ldl")
		c.sctp = []string{"LD_PRELOAD=" + library}
	}

	c.start("mongod", nil, os.Getenv("MONGOD"), "--dbpath", data, "--bind_ip", "127.0.0.1", "--nounixsocket", "--wiredTigerCacheSizeGB", "0.25")
	c.subscribe(ues)
	for _, f := range functions {
		c.startFunction(f)
	}
	c.awaitLog("smf", "PFCP associated")
	c.startGNB()
	return c
}

func render[T any](c *core, name string, values T) []byte {
	var text bytes.Buffer
	c.must(configs.ExecuteTemplate(&text, name, values))
	return text.Bytes()
}

func (c *core) file(name string, content []byte) string {
	path := filepath.Join(c.dir, name)
	c.must(os.WriteFile(path, content, 0o644))
	return path
}

func (c *core) subscribe(ues []*ue) {
	c.awaitLog("mongod", "Waiting for connections")
	var documents []string
	for _, u := range ues {
		documents = append(documents, string(render(c, "subscriber", u)))
	}
	c.must(mongo.Insert("open5gs", "subscribers", documents))
}

func (c *core) startFunction(f function) {
	program := filepath.Join(os.Getenv("OPEN5GS_PREFIX"), "bin", "open5gs-"+f.Name+"d")
	var env []string
	if f == amf {
		env = c.sctp
	}
	c.start(f.Name, env, program, "-c", c.file(f.Name+".yaml", render(c, "function", f)))
	if f.Name == "nrf" || f == upf {
		c.awaitLog(f.Name, "initialize...done")
	} else {
		c.awaitLog(f.Name, "NF registered")
	}
}

func (c *core) restart(f function) {
	c.stop(f.Name)
	c.startFunction(f)
}

func ueransim(program string) string { return filepath.Join(os.Getenv("UERANSIM_BIN"), program) }

func (c *core) startGNB() {
	c.start("gnb", c.sctp, ueransim("nr-gnb"), "-c", c.file("gnb.yaml", render(c, "gnb", "")))
	c.awaitLog("gnb", "NG Setup procedure is successful")
}

// start runs a program until the test ends. An earlier run's log is set aside.
func (c *core) start(name string, env []string, args ...string) {
	path := filepath.Join(c.dir, name+".log")
	_ = os.Rename(path, fmt.Sprintf("%s.%d", path, time.Now().UnixMilli()))
	log, err := os.Create(path)
	c.must(err)
	defer log.Close()
	p := &process{exec.Command(args[0], args[1:]...), make(chan struct{})}
	p.Env, p.Dir, p.Stdout, p.Stderr = append(os.Environ(), env...), c.dir, log, log
	p.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	c.must(p.Start())
	go func() {
		_ = p.Wait() // crashed tells of it
		close(p.ended)
	}()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.processes[name] = p
}

// process returns nil if none has been started under this name.
func (c *core) process(name string) *process {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.processes[name]
}

func (c *core) signal(name string, signal syscall.Signal) {
	_ = c.process(name).Process.Signal(signal) // it fails only after a crash
}

func (c *core) stop(name string) {
	if p := c.process(name); p != nil {
		c.signal(name, syscall.SIGKILL)
		<-p.ended
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.processes, name)
}

// crashed names the processes that have ended by themselves.
func (c *core) crashed() (names []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, p := range c.processes {
		select {
		case <-p.ended:
			names = append(names, name)
		default:
		}
	}
	return names
}

func (c *core) log(name string) string {
	text, _ := os.ReadFile(filepath.Join(c.dir, name+".log"))
	return string(text)
}

func (c *core) awaitLog(name, words string) {
	c.t.Helper()
	c.await(fmt.Sprintf("%q in the log of %s", words, name), func() bool { return strings.Contains(c.log(name), words) })
}

func (c *core) get(f function, path string) []byte {
	resp, err := http.Get("http://" + f.Address + ":9090" + path)
	c.must(err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	c.must(err)
	return body
}

// view is what the AMF or the SMF knows of a UE.
type view struct {
	SUPI    sbi.SUPI
	CMState string              `json:"cm_state"`
	AtAMF   []struct{ PSI int } `json:"pdu_sessions"`
	AtSMF   []struct{ PSI int } `json:"pdu"`
	GNB     struct {
		ID int `json:"ran_ue_ngap_id"`
	}
}

func (c *core) views(f function) map[sbi.SUPI]view {
	path := map[function]string{amf: "/ue-info", smf: "/pdu-info"}[f]
	all := map[sbi.SUPI]view{}
	for page := 0; ; page++ {
		var list struct{ Items []view }
		c.must(json.Unmarshal(c.get(f, fmt.Sprintf("%s?page=%d&page_size=20", path, page)), &list))
		for _, v := range list.Items {
			all[v.SUPI] = v
		}
		if len(list.Items) < 20 {
			return all
		}
	}
}

func (c *core) upfSessions() int {
	n, err := strconv.Atoi(string(regexp.MustCompile(`(?m)^fivegs_upffunction_upf_sessionnbr (\d+)`).FindSubmatch(c.get(upf, "/metrics"))[1]))
	c.must(err)
	return n
}
