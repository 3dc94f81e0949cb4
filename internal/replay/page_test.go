package replay

import (
	"bytes"
	"flag"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
)

var picture = flag.String("picture", "", "save a picture of the sample's page as this PNG file")

func html(t *testing.T, r *Result, name string) []byte {
	t.Helper()
	var page bytes.Buffer
	if err := r.WriteHTML(&page, name); err != nil {
		t.Fatal(err)
	}
	return page.Bytes()
}

// crowd is an hour of phones that pause for up to 100 s and then leave, and of
// meters that wake every quarter of an hour.
func crowd(sessions int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
	var s script
	for n := 1; n <= sessions; n++ {
		at := upTo(20 * time.Minute)
		if n%50 == 0 {
			s.establish(at, n, ie.NewAPNDNN("meters"))
			s.packets(n, at+sec, at+15*time.Minute, at+30*time.Minute)
			continue
		}
		s.establish(at, n, ie.NewAPNDNN("internet"))
		for range 4 {
			at += upTo(upTo(100*sec) + 1)
			s.packets(n, at)
		}
		if n%3 == 0 {
			s.release(at+upTo(30*time.Minute), n)
		}
	}
	s.last(time.Hour)
	return s.pcap()
}

func TestPageOfAHundredThousandSessionsIsSmallAndAdvises(t *testing.T) {
	t.Parallel()
	opts := options(10 * time.Minute)
	opts.MaxSessions = 100_000
	page := string(html(t, run(t, crowd(opts.MaxSessions), opts), "crowd.pcap"))
	if len(page) > 100<<10 {
		t.Errorf("the page has %d bytes", len(page))
	}
	for _, want := range []string{
		"A random 100 of them",
		"2m is the shortest of these timeouts",
		"But in meters, 100% came back",
		"2,000 sessions · few come back after 20m",
	} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
}

func TestPageWithNothingToDrawSaysWhy(t *testing.T) {
	var empty, instant, exempt script
	instant.establish(0, 1)
	exempt.establish(0, 1, ie.NewAPNDNN("ims"))
	exempt.last(time.Minute)
	for want, s := range map[string]script{"holds no frame": empty, "says nothing of a timeout": instant, "Left out, since": exempt} {
		page := string(html(t, run(t, s.pcap(), options(sec)), "x"))
		if !strings.Contains(page, want) || strings.Contains(page, "NaN") || strings.Contains(page, "Inf") {
			t.Errorf("want a page with %q and no broken number, got:\n%s", want, page)
		}
	}
}

func TestPageInABrowser(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	show := func(r *Result, name string) {
		path := filepath.Join(t.TempDir(), "page.html")
		if err := os.WriteFile(path, html(t, r, name), 0o600); err != nil {
			t.Fatal(err)
		}
		b.open(path)
	}
	want := func(expression, want string) {
		t.Helper()
		if got := b.eval(expression); got != want {
			t.Errorf("%s\nis %q, want %q", expression, got, want)
		}
	}
	const (
		overflows = `document.documentElement.scrollWidth > innerWidth`
		colours   = `[getComputedStyle(document.body).backgroundColor, getComputedStyle(document.body).color]`
	)

	b.emulate(1000, 1170, "light")
	show(run(t, sample, options(3*sec)), "open5gs-lab.pcap")
	if *picture != "" {
		if err := os.WriteFile(*picture, b.call("Page.captureScreenshot", `{}`).Data, 0o666); err != nil {
			t.Fatal(err)
		}
	}
	want(`document.querySelector('.advice').innerText.includes('too few') && !document.querySelector('.advised')`, "true")
	want(`[...document.querySelector('tr:has(small)').cells].map(c => c.innerText)`, "--timeout 3s,,4,2,50%,6,44%")
	want(`[...document.querySelectorAll('.session .traffic')].map(p => p.getBBox().width > 0)`, "true,true,true,true,true,true,false")
	want(`[...document.querySelectorAll('rect')].every(r => r.getBBox().width > 0 && r.getBBox().height > 0)`, "true")
	want(`performance.getEntriesByType('resource').length + document.scripts.length`, "0")
	want(overflows, "false")
	want(colours, "rgb(255, 255, 255),rgb(27, 34, 43)")
	b.emulate(380, 800, "dark")
	want(overflows, "false")
	want(colours, "rgb(17, 22, 28),rgb(228, 233, 239)")

	const markup = `"'></title></svg><img src=x><script>alert(1)</script>`
	var s script
	s.establish(0, 1, ie.NewAPNDNN(markup), ie.NewUserID(0x08, "", "", "", markup))
	s.establish(0, 2)
	s.last(time.Minute)
	show(run(t, s.pcap(), options(sec)), markup)
	want(`document.querySelectorAll('img, script').length`, "0")
	want(`document.querySelector('h1').textContent`, markup)
	want(`document.querySelector('summary bdi').textContent`, markup)
	want(`document.querySelector('.session bdi').textContent`, "nai-"+markup)
	want(overflows, "false")
}
