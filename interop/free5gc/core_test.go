//go:build interop && linux

package free5gc

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/interop/mongo"
)

// Addresses are those of free5GC's own configuration, with 192.0.2 in place of 127.0.0.
const (
	smfOnN4    = "192.0.2.1"
	upfAddress = "192.0.2.8"
	amfAddress = "192.0.2.118"
	gnbAddress = "192.0.2.100"
	internet   = "198.51.100.1"
)

// core is a running free5GC with a gNB.
type core struct {
	t      *testing.T
	here   *Machine
	guest  *guest
	tokens map[string]string // by the type of function
	atGNB  map[ue]int        // the gNB's number for each UE
	trap   atomic.Pointer[trap]
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func installed(t *testing.T, variable string) string {
	if os.Getenv(variable) == "" {
		t.Skipf("set %s to try free5GC", variable)
	}
	return os.Getenv(variable)
}

// eventually reports whether something comes to hold within a time.
func eventually(within time.Duration, holds func() bool) bool {
	for end := time.Now().Add(within); !holds(); time.Sleep(250 * time.Millisecond) {
		if time.Now().After(end) {
			return false
		}
	}
	return true
}

func await(t *testing.T, within time.Duration, what string, holds func() bool) {
	t.Helper()
	if !eventually(within, holds) {
		t.Fatalf("waited %v for %s", within, what)
	}
}

// startCore starts a core with so many subscribers. The guest gets the files
// under config, by their names.
func startCore(t *testing.T, subscribers int, files map[string]string) *core {
	prefix, ran := installed(t, "FREE5GC_PREFIX"), installed(t, "UERANSIM_BIN")
	testenv.Privileged(t)
	dir := t.TempDir()
	if keep := os.Getenv("INTEROP_LOGS"); keep != "" {
		dir = filepath.Join(keep, "free5gc")
		check(t, os.RemoveAll(dir))
	}
	c := &core{t: t, here: newMachine(dir), tokens: map[string]string{}, atGNB: map[ue]int{}}
	database := t.TempDir()
	t.Cleanup(c.here.close)
	check(t, os.CopyFS(dir+"/cert", os.DirFS(prefix+"/cert")))
	c.configure(prefix+"/config", files)
	c.wire()

	c.start("mongod", installed(t, "MONGOD"), "--dbpath", database, "--bind_ip", "127.0.0.1", "--nounixsocket", "--wiredTigerCacheSizeGB", "0.25")
	command := os.Getenv("IDLEWHEEL_BINARY")
	if command == "" {
		command = testenv.Build(t, t.TempDir())
	}
	c.guest = boot(t, c.here, prefix+"/bin/upf", prefix+"/bin/amf", ran+"/nr-gnb", ran+"/nr-cli", command)
	c.guest.start("upf", "upf", "-c", "config/upfcfg.yaml")
	c.listening(mongo.Address)
	subscribe(t, subscribers)
	await(t, time.Minute, "the UPF", func() bool { return strings.Contains(c.guest.log("upf"), "UPF started") })
	for _, nf := range outsideGuest {
		c.relay(nf)
		c.start(nf.name, prefix+"/bin/"+nf.name)
		c.listening(nf.bound() + ":8000")
	}
	c.relay(amf)
	c.guest.start("amf", "amf")
	c.listening(amfAddress + ":8000")
	c.guest.start("gnb", "nr-gnb", "-c", "config/gnb.yaml")
	await(t, time.Minute, "the NG Setup", func() bool { return strings.Contains(c.guest.log("gnb"), "NG Setup procedure is successful") })
	return c
}

// configure copies free5GC's configuration, and changes only its addresses.
func (c *core) configure(from string, files map[string]string) {
	moves := []string{"mongodb://127.0.0.1", "mongodb://127.0.0.1", "- 127.0.0.18", "- " + amfAddress}
	for _, nf := range append(outsideGuest, amf) {
		moves = append(moves, fmt.Sprintf("bindingIPv4: 127.0.0.%d ", nf.host), "bindingIPv4: "+nf.bound()+" ")
	}
	move := strings.NewReplacer(append(moves, "127.0.0.", "192.0.2.")...)
	stock, err := filepath.Glob(from + "/*.yaml")
	check(c.t, errors.Join(err, os.Mkdir(c.here.dir+"/config", 0o755)))
	for _, path := range stock {
		text, err := os.ReadFile(path)
		check(c.t, err)
		c.write(filepath.Base(path), move.Replace(string(text)))
	}
	c.write("gnb.yaml", gnbConfig)
	for name, text := range files {
		c.write(name, text)
	}
}

func (c *core) write(name, text string) {
	check(c.t, os.WriteFile(filepath.Join(c.here.dir, "config", name), []byte(text), 0o644))
}

// wire makes the link to the guest, and prepares for the UEs' devices.
func (c *core) wire() {
	// Router solicitations would make a silent UE look busy.
	for name, value := range map[string]string{"ipv6/conf/default/disable_ipv6": "1", "ipv4/conf/all/rp_filter": "0", "ipv4/conf/default/rp_filter": "0"} {
		check(c.t, os.WriteFile("/proc/sys/net/"+name, []byte(value), 0))
	}
	const nodes = "/tmp/UERANSIM.proc-table"
	check(c.t, errors.Join(os.MkdirAll(nodes, 0o755), unix.Mount("tmpfs", nodes, "tmpfs", 0, "")))
	tap := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "guest"}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI}
	check(c.t, netlink.LinkAdd(tap))
	prefixes := []string{smfOnN4 + "/24", amf.registered() + "/24"}
	for _, nf := range outsideGuest {
		prefixes = append(prefixes, nf.registered()+"/24", nf.bound()+"/24")
	}
	check(c.t, raise("guest", prefixes...))
}

func (c *core) start(name string, args ...string) {
	check(c.t, c.here.Start(Program{Name: name, Args: args}, nil))
}

func (c *core) log(name string) (text string) {
	check(c.t, c.here.Log(Tail{Name: name}, &text))
	return text
}

func (c *core) listening(address string) {
	c.t.Helper()
	await(c.t, 2*time.Minute, address, func() bool {
		conn, err := net.DialTimeout("tcp", address, time.Second)
		return err == nil && conn.Close() == nil
	})
}

// crashed returns the programs that have ended by themselves or have panicked.
// A function's HTTP server survives a panic, so only its log tells.
func (c *core) crashed() []string {
	names := c.guest.crashed()
	check(c.t, c.here.Crashed(struct{}{}, &names))
	for name, log := range map[string]string{"amf": c.guest.log("amf"), "upf": c.guest.log("upf"), "smf": c.log("smf"), "nrf": c.log("nrf")} {
		if strings.Contains(log, "panic") {
			names = append(names, name)
		}
	}
	return names
}

// call makes a request with none of the adapter's code, and decodes an answer of 200.
func (c *core) call(method, uri, header, value, body string, answer any) int {
	c.t.Helper()
	request, err := http.NewRequestWithContext(c.t.Context(), method, uri, strings.NewReader(body))
	check(c.t, err)
	request.Header.Set(header, value)
	response, err := http.DefaultTransport.RoundTrip(request)
	check(c.t, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	check(c.t, err)
	if response.StatusCode == http.StatusOK && answer != nil {
		check(c.t, json.Unmarshal(data, answer))
	}
	return response.StatusCode
}

// inspect reads one of the OAM routes of the SMF or the AMF.
func (c *core) inspect(nf, uri string, answer any) int {
	c.t.Helper()
	if c.tokens[nf] == "" {
		const id = "5d1f3c0a-7b1e-4c52-9a43-0e6f2b8d7c11"
		c.call("PUT", nrf.root()+"/nnrf-nfm/v1/nf-instances/"+id, "Content-Type", "application/json",
			`{"nfInstanceId":"`+id+`","nfType":"AF","nfStatus":"REGISTERED"}`, nil)
		form := url.Values{"grant_type": {"client_credentials"}, "nfInstanceId": {id}, "nfType": {"AF"}, "targetNfType": {nf}, "scope": {"n" + strings.ToLower(nf) + "-oam"}}
		var granted struct {
			Token string `json:"access_token"`
		}
		c.call("POST", nrf.root()+"/oauth2/token", "Content-Type", "application/x-www-form-urlencoded", form.Encode(), &granted)
		c.tokens[nf] = granted.Token
	}
	status := c.call("GET", uri, "Authorization", "Bearer "+c.tokens[nf], "", answer)
	if status != http.StatusOK && status != http.StatusNotFound {
		c.t.Fatalf("GET %s: status %d", uri, status)
	}
	return status
}

type amfEntry struct {
	CmState     string
	PduSessions []struct{ SmContextRef string }
}

func (c *core) amfHolds(u ue) amfEntry {
	var accesses []amfEntry
	c.inspect("AMF", amf.root()+"/namf-oam/v1/registered-ue-context/"+u.supi(), &accesses)
	return append(accesses, amfEntry{})[0]
}

// smfHolds returns the UE address of a context, or "" if the SMF has no such context.
func (c *core) smfHolds(ref string) string {
	var context struct{ PDUAddress string }
	c.inspect("SMF", smf.root()+"/nsmf-oam/v1/ue-pdu-session-info/"+ref, &context)
	return context.PDUAddress
}
