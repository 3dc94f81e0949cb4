package replay

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

// browser is one tab of headless Chromium, driven by the DevTools protocol over
// pipes. It can resolve no host name.
type browser struct {
	t        *testing.T
	commands *os.File
	answers  *bufio.Reader
	tab      string
	id       int
}

func startBrowser(t *testing.T) *browser {
	t.Helper()
	cmd := exec.Command(testenv.Tool(t, "chromium"), "--headless", "--no-sandbox", "--disable-gpu", "--hide-scrollbars", "--disable-dev-shm-usage",
		"--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server",
		"--remote-debugging-pipe", "--user-data-dir="+t.TempDir())
	pipe := func() (r, w *os.File) {
		r, w, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { r.Close(); w.Close() })
		return r, w
	}
	theirCommands, commands := pipe()
	answers, theirAnswers := pipe()
	cmd.ExtraFiles = []*os.File{theirCommands, theirAnswers}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	theirAnswers.Close()
	t.Cleanup(func() {
		fmt.Fprint(commands, `{"id":0,"method":"Browser.close"}`+"\x00")
		defer time.AfterFunc(30*time.Second, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
	})
	if err := answers.SetReadDeadline(time.Now().Add(3 * time.Minute)); err != nil {
		t.Fatal(err)
	}
	b := &browser{t: t, commands: commands, answers: bufio.NewReader(answers)}
	target := b.call("Target.createTarget", `{"url":"about:blank"}`).TargetID
	b.tab = b.call("Target.attachToTarget", `{"targetId":%q,"flatten":true}`, target).SessionID
	b.call("Page.enable", `{}`)
	return b
}

// answer has the fields of all the results that are used.
type answer struct {
	TargetID, SessionID string
	Result              struct{ Value string }
	ExceptionDetails    json.RawMessage
	Data                []byte
}

type browserMessage struct {
	ID     int
	Method string
	Result answer
	Error  json.RawMessage
}

func (b *browser) send(method, params string) {
	b.id++
	fmt.Fprintf(b.commands, `{"id":%d,"sessionId":%q,"method":%q,"params":%s}`+"\x00", b.id, b.tab, method, params)
}

func (b *browser) await(wanted func(browserMessage) bool) answer {
	b.t.Helper()
	for {
		var m browserMessage
		raw, err := b.answers.ReadBytes(0)
		if err == nil {
			err = json.Unmarshal(raw[:len(raw)-1], &m)
		}
		if err != nil || m.Error != nil || m.Result.ExceptionDetails != nil {
			b.t.Fatalf("Chromium answered %s, error %v", raw, err)
		}
		if wanted(m) {
			return m.Result
		}
	}
}

func (b *browser) call(method, params string, args ...any) answer {
	b.t.Helper()
	b.send(method, fmt.Sprintf(params, args...))
	return b.await(func(m browserMessage) bool { return m.ID == b.id })
}

func (b *browser) open(path string) {
	b.t.Helper()
	b.send("Page.navigate", fmt.Sprintf(`{"url":%q}`, "file://"+path))
	b.await(func(m browserMessage) bool {
		return m.Method == "Page.loadEventFired" && b.eval(`location.protocol`) == "file:"
	})
}

func (b *browser) emulate(width, height int, scheme string) {
	b.t.Helper()
	b.call("Emulation.setDeviceMetricsOverride", `{"width":%d,"height":%d,"deviceScaleFactor":1,"mobile":false}`, width, height)
	b.call("Emulation.setEmulatedMedia", `{"features":[{"name":"prefers-color-scheme","value":%q}]}`, scheme)
}

// eval returns the value of a JavaScript expression as a string.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	return b.call("Runtime.evaluate", `{"expression":%q}`, "String("+expression+")").Result.Value
}
