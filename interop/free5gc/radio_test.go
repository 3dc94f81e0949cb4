//go:build interop && linux

package free5gc

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const gnbConfig = `{"mcc": "208", "mnc": "93", "nci": "0x10", "idLength": 32, "tac": 1, "ignoreStreamIds": true,
 "linkIp": "` + gnbAddress + `", "ngapIp": "` + gnbAddress + `", "gtpIp": "` + gnbAddress + `",
 "slices": [{"sst": 1, "sd": 0x010203}, {"sst": 1, "sd": 0x112233}], "amfConfigs": [{"address": "` + amfAddress + `", "port": 38412}]}`

const ueConfig = `{"mcc": "208", "mnc": "93", "supi": %q, "imeiSv": "%016d", "tunName": "%st", "sessions": [%[5]s],
 "key": "` + key + `", "op": "` + opc + `", "opType": "OPC", "amf": "8000", "gnbSearchList": ["` + gnbAddress + `"],
 "configured-nssai": [{"sst": 1, "sd": 0x%[4]s}], "default-nssai": [{"sst": 1, "sd": 0x%[4]s}],
 "integrity": {"IA1": true, "IA2": true, "IA3": true}, "ciphering": {"EA1": true, "EA2": true, "EA3": true},
 "integrityMaxRate": {"uplink": "full", "downlink": "full"}, "uacAic": {"mps": false, "mcs": false},
 "uacAcc": {"normalClass": 0, "class11": false, "class12": false, "class13": false, "class14": false, "class15": false}}`

// ue counts from 1.
type ue int

func ues(from, to ue) (all []ue) {
	for u := from; u <= to; u++ {
		all = append(all, u)
	}
	return all
}

func (u ue) supi() string { return fmt.Sprintf("imsi-20893%010d", u) }
func (u ue) name() string { return fmt.Sprintf("ue%d", u) }

// sd spreads the UEs over free5GC's two slices, which have the same DNN.
func (u ue) sd() string { return []string{"010203", "112233"}[u/2%2] }

// register starts a UE, and starts it again if it finds no cell. An always-on
// UE asks for a session whenever it has none.
func (c *core) register(u ue, alwaysOn bool) {
	var sessions string
	if alwaysOn {
		sessions = `{"type": "IPv4", "apn": "internet", "slice": {"sst": 1, "sd": 0x` + u.sd() + `}}`
	}
	c.write(u.name()+".yaml", fmt.Sprintf(ueConfig, u.supi(), u, u.name(), u.sd(), sessions))
	for range 5 {
		c.start(u.name(), installed(c.t, "UERANSIM_BIN")+"/nr-ue", "--no-routing-config", "-c", "config/"+u.name()+".yaml")
		if eventually(10*time.Second, func() bool { return strings.Contains(c.log(u.name()), "Initial Registration is successful") }) {
			seen := regexp.MustCompile(`RRC Setup for UE\[(\d+)\]`).FindAllStringSubmatch(c.guest.log("gnb"), -1)
			c.atGNB[u], _ = strconv.Atoi(seen[len(seen)-1][1])
			return
		}
		check(c.t, c.here.Stop(Ending{u.name(), syscall.SIGKILL}, nil))
	}
	c.t.Fatalf("%s did not register", u.name())
}

func (c *core) tell(u ue, command string) (answer string) {
	check(c.t, c.here.Run(Program{Args: []string{installed(c.t, "UERANSIM_BIN") + "/nr-cli", u.supi(), "-e", command}}, &answer))
	return answer
}

// establish gives each UE a session, and calls then as soon as it has one.
// UERANSIM sends only its retry of the request, which comes after 16 s.
func (c *core) establish(all []ue, then func(ue)) {
	c.t.Helper()
	// In a longer queue at the emulated AMF, UEs would ask again and lose their new session.
	const spacing = 1200 * time.Millisecond
	var asked []ue
	var latest time.Time
	next := 0
	await(c.t, 5*time.Minute, "the UEs' sessions", func() bool {
		if next < len(all) && time.Since(latest) >= spacing {
			c.tell(all[next], "ps-establish IPv4 --dnn internet --sst 1 --sd 0x"+all[next].sd())
			asked, latest, next = append(asked, all[next]), time.Now(), next+1
		}
		asked = slices.DeleteFunc(asked, func(u ue) bool {
			has := u.device() != ""
			if has {
				then(u)
			}
			return has
		})
		return next == len(all) && len(asked) == 0
	})
}

// device returns the name of the UE's tunnel device, or "" while it has no session.
func (u ue) device() string {
	devices, _ := net.Interfaces()
	if at := slices.IndexFunc(devices, func(d net.Interface) bool { return strings.HasPrefix(d.Name, u.name()+"t") && d.Flags&net.FlagUp != 0 }); at >= 0 {
		return devices[at].Name
	}
	return ""
}

func (c *core) ueHolds(u ue) bool { return strings.Contains(c.tell(u, "ps-list"), "PS-ACTIVE") }

// makeIdle has the gNB release a UE's connection.
func (c *core) makeIdle(u ue) {
	c.guest.run("nr-cli", "UERANSIM-gnb-208-93-1", "-e", fmt.Sprint("ue-release ", c.atGNB[u]))
	await(c.t, 30*time.Second, u.name()+" to be idle", func() bool { return c.amfHolds(u).CmState == "IDLE" })
}

// gnbReleases counts the sessions of a UE that the gNB has been told to release.
func (c *core) gnbReleases(u ue) int {
	return strings.Count(c.guest.log("gnb"), fmt.Sprintf("resource(s) released for UE[%d] count[1]", c.atGNB[u]))
}

// pinger sends numbered datagrams through a UE's session to an echo behind the UPF.
type pinger struct {
	conn           net.Conn
	sent, answered atomic.Int64
	unanswered     sync.Map // when each was sent, by its number
}

func (c *core) pinger(u ue) *pinger {
	dialer := net.Dialer{Control: func(_, _ string, socket syscall.RawConn) (err error) {
		entered := socket.Control(func(fd uintptr) { err = syscall.BindToDevice(int(fd), u.device()) })
		return errors.Join(entered, err)
	}}
	conn, err := dialer.Dial("udp", internet+":7")
	check(c.t, err)
	c.t.Cleanup(func() { conn.Close() })
	p := &pinger{conn: conn}
	go func() {
		for answer := make([]byte, 64); ; p.answered.Add(1) {
			n, err := conn.Read(answer)
			if err != nil {
				return
			}
			p.unanswered.Delete(string(answer[:n]))
		}
	}()
	return p
}

// ping counts a datagram that cannot be sent as lost.
func (p *pinger) ping() {
	number := fmt.Sprint(p.sent.Add(1))
	p.unanswered.Store(number, time.Now().UTC())
	fmt.Fprint(p.conn, number)
}

// lost waits for the answers that are under way.
func (p *pinger) lost() int64 {
	eventually(10*time.Second, func() bool { return p.answered.Load() == p.sent.Load() })
	return p.sent.Load() - p.answered.Load()
}
