package daemon

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/klauspost/compress/zstd"

	"github.com/idlewheel/idlewheel/internal/arena"
	n4 "github.com/idlewheel/idlewheel/internal/lab/n4test"
	"github.com/idlewheel/idlewheel/internal/session"
	"github.com/idlewheel/idlewheel/pfcp"
)

// Release d191866 wrote testdata/sessions-format1.zst for 1000 sessions with a
// timeout of 2 s, and was killed at killedAt with two events not yet stored.
const (
	pinnedBoot = "69c76725-15ae-4c4c-b646-85ca7327c1a3\n"
	pinnedID   = 0x4d8a7712ecbba777
	killedAt   = 2823600 * time.Millisecond
)

var pinnedPeers = n4.Pair{SMF: netip.MustParseAddr("127.0.0.4"), UPF: netip.MustParseAddr("127.0.0.7")}

func pinnedFile(t *testing.T) string {
	t.Helper()
	packed, err := os.ReadFile("testdata/sessions-format1.zst")
	if err != nil {
		t.Fatal(err)
	}
	content, err := zstd.DecodeTo(nil, packed)
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(t.TempDir(), sessionFile)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// started is a core on a session file, with no kernel.
type started struct {
	*session.Core
	noTunnels
	n4.Pair
	file *arena.File
	mark *tapMark
	sent []pfcp.Datagram
}

func startOn(path string, maxSessions int) (*started, error) {
	format := arena.Format{Version: session.Format, Boot: pinnedBoot, Scale: maxSessions}
	file, err := openSessions(path, format, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, err
	}
	s := &started{file: file, Pair: pinnedPeers}
	s.mark, err = arena.Value[tapMark](file, "tap")
	if err == nil {
		s.Core, err = session.New(session.Config{
			MaxSessions: maxSessions, Policy: session.Policy{Timeout: 2 * time.Second}, Tunnels: s.noTunnels,
			Transport: s, Pace: pfcp.Pace{T1: 3 * time.Second, N1: 3, Window: 8}, Memory: file,
		})
	}
	if err == nil {
		err = file.Publish()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return s, nil
}

func mustStartOn(t *testing.T, path string, maxSessions int) *started {
	t.Helper()
	s, err := startOn(path, maxSessions)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (*started) Expect(_, _ netip.Addr, _ pfcp.Seq, _ time.Duration) {}

func (s *started) Send(batch []pfcp.Datagram) {
	for _, d := range batch {
		d.Payload = bytes.Clone(d.Payload)
		s.sent = append(s.sent, d)
	}
}

func (s *started) see(now time.Duration, datagrams ...pfcp.Datagram) {
	for _, d := range datagrams {
		d.Time = now
		s.Observe(d)
	}
	for s.Advance(now) {
		continue
	}
}

func (s *started) play(now time.Duration, exchanges ...n4.Exchange) {
	for _, x := range exchanges {
		s.see(now, x.Request, x.Response)
	}
}

func describe(id session.Identity) string {
	line := fmt.Sprintf("%#x %v>%v %v/%v %v %v", uint64(id.Ref), id.SMF, id.UPF, id.CPSEID, id.UPSEID, id.UEAddress, id.Accesses)
	for _, part := range []string{string(id.SUPI), id.DNN, id.NetworkInstance} {
		line = strings.TrimSpace(line + " " + part)
	}
	if !id.SNSSAI.IsZero() {
		line += " " + id.SNSSAI.String()
	}
	if id.UEPrefix.IsValid() {
		line += " " + id.UEPrefix.String()
	}
	if id.Branch {
		line += " branch"
	}
	return line
}

func (s *started) sessions() (lines []string) {
	for _, info := range s.Sessions(killedAt, session.Query{}).Sessions {
		lines = append(lines, fmt.Sprint(describe(info.Identity), ": ", info.State, info.Unwatched, " ", info.Timer, " ", info.TimerSource,
			" ", info.Age.Truncate(time.Second)))
	}
	return lines
}

var pinnedSessions = []string{
	"0x100000000 127.0.0.4>127.0.0.7 0x1/0x3e9 10.45.0.1 [3GPP_ACCESS] imsi-999700000000001 internet ran 1-00000a: watched 1h0m0s smf 3s",
	"0x100000001 127.0.0.4>127.0.0.7 0x2/0x3ea 10.45.0.2 [3GPP_ACCESS]: idle 2s default 3s",
	"0x100000002 127.0.0.4>127.0.0.7 0x3/0x3eb 10.45.0.3 [3GPP_ACCESS]: reporting 2s default 3s",
	"0x100000003 127.0.0.4>127.0.0.7 0x4/0x3ec 10.45.0.4 [3GPP_ACCESS] branch: idle 2s default 3s",
	"0x100000004 127.0.0.4>127.0.0.7 0x5/0x3ed 10.45.0.5 [3GPP_ACCESS]: no-timer 0s smf 3s",
	"0x100000005 127.0.0.4>127.0.0.7 0x1122334400000006/0x5566778800000006 10.45.0.6 [3GPP_ACCESS NON_3GPP_ACCESS] " +
		"nai-someone-with-a-long-name@realm.example.org core 2001:db8:1:2::/64: watched 1h0m0s smf 3s",
	"0x100000006 127.0.0.4>127.0.0.7 0x7/0x3ef 10.45.0.7 [3GPP_ACCESS]: unwatchedn4-lost 1h0m0s smf 3s",
	"0x300000007 127.0.0.4>127.0.0.7 0x9/0x3f1 10.45.0.9 [3GPP_ACCESS]: watched 1h0m0s smf 3s",
	"0x100000009 127.0.0.4>127.0.0.7 0xb/0x3f3 10.45.0.11 [3GPP_ACCESS] imsi-999700000000011 iot 2: watched 1h0m0s smf 0s",
}

func expectLines(t *testing.T, what string, got []string, want ...string) {
	t.Helper()
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

// tunnels lists what a Follower finds in the file, by UP SEID.
func (s *started) tunnels(t *testing.T, maxSessions int) (lines []string) {
	f, err := pfcp.NewFollower(pfcp.FollowerConfig{MaxSessions: maxSessions, Memory: s.file})
	if err != nil {
		t.Fatal(err)
	}
	var held pfcp.Session
	for _, id := range []pfcp.SessionID{0, 3, 5, 7} {
		f.Session(id, &held)
		line := fmt.Sprint(held.UPSEID, " ", held.UPF, " context ", held.Context)
		for tunnel, local := range held.Tunnels() {
			line += fmt.Sprint(" ", tunnel, local)
		}
		lines = append(lines, line)
	}
	return lines
}

func TestFormat1OpensWholeAtAnySize(t *testing.T) {
	for _, sizes := range [][]int{{1000}, {300_000}, {9}, {300_000, 9, 20}} {
		t.Run(fmt.Sprint(sizes), func(t *testing.T) {
			path, last := pinnedFile(t), sizes[len(sizes)-1]
			for _, size := range sizes {
				mustStartOn(t, path, size).file.Close()
			}
			s := mustStartOn(t, path, last)
			defer s.file.Close()
			if version, _ := s.file.Stored(); version != 2 || s.file.ID() != pinnedID || *s.mark != (tapMark{position: 6288, ring: 2820212288177}) {
				t.Errorf("the file has format %d, the ID %#x and the mark %d", version, s.file.ID(), *s.mark)
			}
			expectLines(t, "sessions", s.sessions(), pinnedSessions...)
			var pending []string
			for _, c := range s.Changes(nil) {
				pending = append(pending, fmt.Sprint(c.Seq, " ", uint8(c.Kind), " ", describe(c.Identity)))
			}
			expectLines(t, "pending events", pending,
				"16 1 0x100000009 127.0.0.4>127.0.0.7 0xb/0x3f3 10.45.0.11 [3GPP_ACCESS] imsi-999700000000011 iot 2",
				"17 4 0x100000008 127.0.0.4>127.0.0.7 0xa/0x3f2 10.45.0.10 [3GPP_ACCESS]")

			// The Modification that was under way is answered, and the report that
			// was in flight goes again with its number.
			s.Seq = 499
			s.see(killedAt+2*time.Second, s.Modify(1009, 9).Response)
			expectLines(t, "tunnels", s.tunnels(t, last),
				"0x3e9 127.0.0.7:8805 context 77 {127.0.0.7 1} true {127.0.0.2 5001} false",
				"0x3ec 127.0.0.7:8805 context 0 {127.0.0.7 4} true {127.0.0.9 900} false",
				"0x5566778800000006 127.0.0.7:8805 context 0 {127.0.0.7 6} true",
				"0x3f1 127.0.0.7:8805 context 0 {127.0.0.7 9} true {127.0.0.2 6009} false")
			if len(s.sent) != 1 || !bytes.Equal(s.sent[0].Payload[11:15], []byte{3, 0xf0, 0, 2}) {
				t.Errorf("sent %v, want report 0xf00002 about session 3", s.sent)
			}

			// The peers' stamps are remembered too.
			s.play(killedAt+3*time.Second, s.FromSMF(5, n4.With(0, n4.NodeID(s.SMF), n4.Recovery(3900000001)), n4.With(0, n4.Accepted())))
			expectLines(t, "sessions after the SMF's restart", s.sessions())
		})
	}
}

func TestShrinkThatDoesNotFitIsRefusedWithTheNumbers(t *testing.T) {
	path := pinnedFile(t)
	before, _ := os.ReadFile(path)
	_, err := startOn(path, 8)
	after, _ := os.ReadFile(path)
	if err == nil || !bytes.Equal(before, after) {
		t.Fatalf("the error is %v, and the file is unchanged: %v", err, bytes.Equal(before, after))
	}
	want := "cannot use /state/sessions: it holds 9 sessions, which do not fit in 8; set --max-sessions to 9 or more"
	if got := sessionFileError("/state", err).Error(); got != want {
		t.Errorf("the error is %q, want %q", got, want)
	}
}

// A Ref is stored elsewhere, so it must never come to name another session.
func TestRefsAreNotReusedAcrossAShrink(t *testing.T) {
	path := pinnedFile(t)
	s := mustStartOn(t, path, 9)
	s.Seq = 1000
	s.play(killedAt, s.Establish(50, 50), s.Delete(1011, 11), s.Establish(51, 51))
	refs := func() (refs []session.Ref) {
		for _, info := range s.Sessions(killedAt, session.Query{}).Sessions[8:] {
			refs = append(refs, info.Ref)
		}
		return refs
	}
	if !slices.Equal(refs(), []session.Ref{0x300000008}) {
		t.Errorf("a table for 9 sessions has %#x after its first 8", refs())
	}
	s.file.Close()
	s = mustStartOn(t, path, 9)
	if _, size := s.file.Stored(); size != 9 {
		t.Errorf("the file is still laid out for %d sessions", size)
	}
	s.file.Close()
	s = mustStartOn(t, path, 100)
	defer s.file.Close()
	s.Seq = 2000
	s.play(killedAt, s.Establish(52, 52))
	if !slices.Equal(refs(), []session.Ref{0x300000008, 0x300000009}) {
		t.Errorf("the table has %#x after its first 8", refs())
	}
}

func TestKillDuringARewriteLosesNothing(t *testing.T) {
	const variable = "SESSION_TEST_FILE"
	if path := os.Getenv(variable); path != "" {
		fmt.Println("busy")
		for end := time.Now().Add(time.Minute); time.Now().Before(end); {
			mustStartOn(t, path, 9+rand.IntN(2000)).file.Close()
		}
		return
	}
	path := pinnedFile(t)
	for round := range 12 {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"="+path)
		out, _ := child.StdoutPipe()
		if err := child.Start(); err != nil {
			t.Fatal(err)
		}
		line, _ := bufio.NewReader(out).ReadString('\n')
		time.Sleep(time.Duration(round*round) * time.Millisecond / 2)
		if err := child.Process.Kill(); err != nil || child.Wait() == nil || line != "busy\n" {
			t.Fatalf("the child said %q and was not killed: %v", line, err)
		}
	}
	s := mustStartOn(t, path, 1000)
	defer s.file.Close()
	expectLines(t, "sessions", s.sessions(), pinnedSessions...)
	if left, _ := os.ReadDir(filepath.Dir(path)); len(left) != 1 || len(s.Changes(nil)) != 2 {
		t.Errorf("the folder holds %v, or events were lost", left)
	}
}

// TestADamagedPageIsRefusedOrHarmless ruins each page that is in use, and the one
// after it, in both formats.
func TestADamagedPageIsRefusedOrHarmless(t *testing.T) {
	const page = 4096
	noise := make([]byte, page)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	path := pinnedFile(t)
	for format := 1; format <= 2; format++ {
		content, _ := os.ReadFile(path)
		used := func(at int) bool { return at >= 0 && !bytes.Equal(content[at:at+page], make([]byte, page)) }
		for at := 0; at < len(content); at += page {
			if !used(at) && !used(at-page) {
				continue
			}
			for _, damage := range [][]byte{make([]byte, page), noise} {
				ruined := filepath.Join(t.TempDir(), sessionFile)
				writeSparse(t, ruined, content, at, damage)
				s, err := startOn(ruined, 1000)
				if err == nil {
					s.useEverything()
					s.file.Close()
				} else if !errors.Is(err, arena.ErrDamaged) {
					t.Errorf("format %d, page %d: the error is %v", format, at/page, err)
				}
				os.Remove(ruined)
			}
		}
		mustStartOn(t, path, 1000).file.Close()
	}
}

func writeSparse(t *testing.T, path string, content []byte, at int, damage []byte) {
	f, err := os.Create(path)
	if err != nil {
		t.Fatal(err)
	}
	zero := make([]byte, len(damage))
	for offset := 0; offset < len(content) && err == nil; offset += len(zero) {
		if page := content[offset:][:len(zero)]; offset == at {
			_, err = f.WriteAt(damage, int64(offset))
		} else if !bytes.Equal(page, zero) {
			_, err = f.WriteAt(page, int64(offset))
		}
	}
	if err := errors.Join(err, f.Truncate(int64(len(content))), f.Close()); err != nil {
		t.Fatal(err)
	}
}

func (s *started) useEverything() {
	now := killedAt
	for n := range pfcp.SEID(120) {
		now += time.Second
		s.play(now, s.Heartbeat(3900000000, 3900000000), s.Modify(1001+n%12, 1+n%12, n4.Action(2, n4.Buffer)),
			s.Establish(n+100, n+100, n4.Uplink(1, n4.FTEID(pfcp.Tunnel{Addr: n4.N3, TEID: 1}))))
		for _, report := range s.sent {
			s.see(now, n4.Answer(report, 1))
		}
		s.sent = nil
	}
	s.play(now, s.Associate(3900000001))
	s.Changes(nil)
	s.Ack(s.LastChange())
}

func TestCheckFindsWhatAStartWould(t *testing.T) {
	const firstRecord = 8<<20 + 3*4096
	path := pinnedFile(t)
	peek := func(maxSessions int) error {
		return peekSessions(path, arena.Format{Version: session.Format, Boot: pinnedBoot, Scale: maxSessions}, false)
	}
	content, _ := os.ReadFile(path)
	fits, tooSmall := peek(9), peek(8)
	if after, _ := os.ReadFile(path); fits != nil || !errors.As(tooSmall, new(*pfcp.RoomError)) || !bytes.Equal(content, after) {
		t.Errorf("the errors are %v and %v, or the file has changed", fits, tooSmall)
	}
	writeSparse(t, path, content, firstRecord, make([]byte, 4096))
	if err := peek(1000); !errors.Is(err, arena.ErrDamaged) {
		t.Errorf("a damaged page gave the error %v", err)
	}
}
