package config

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/idlewheel/idlewheel/bpf"
	"github.com/idlewheel/idlewheel/pfcp"
)

func numbered(format string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i)
	}
	return b.String()
}

func TestACostlyShapeIsRefusedCheaply(t *testing.T) {
	var stairs string
	for i := range 100 {
		stairs += strings.Repeat(" ", i) + "a:\n"
	}
	for _, c := range []struct{ name, file, want string }{
		{"brackets", "exempt: " + strings.Repeat("[", 10_000), "16 deep"},
		{"braces", "api: " + strings.Repeat("{a: ", 10_000), "16 deep"},
		{"dashes", strings.Repeat("- ", 10_000), "16 deep"},
		{"question marks", strings.Repeat("? ", 10_000), "16 deep"},
		{"indentation", stairs, "16 deep"},
		{"keys", numbered("k%d: 1\n", 20_000), "4096 keys"},
		{"keys with lists", numbered("k%d:\n- 1\n", 20_000), "4096 keys"},
		{"keys in braces", "{" + numbered("k%d: 1, ", 20_000), "4096 keys"},
		{"a long key", strings.Repeat("k", 50_000) + ":\n" + strings.Repeat("- a\n", 2000), "128 bytes"},
		{"quotes", strings.Repeat(`"`, 40_000), "follow each other"},
		{"quoted strings in an open list", "exempt: [" + strings.Repeat(`"a",`, 10_000), "not valid YAML"},
		{"tabs in quotes", `a: "` + strings.Repeat("a\t", 20_000), "256 tabs"},
		{"less-than signs", strings.Repeat("<", 40_000), "256 tabs or <"},
		{"empty lines in a block", "a: |\n b" + strings.Repeat("\n", 10_000), "256 empty lines"},
		{"documents", strings.Repeat("---\na\n", 10_000), "follow each other"},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, fault := parse([]byte(c.file), "")
		runtime.ReadMemStats(&after)
		if fault == nil || !strings.Contains(fault.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.name, fault, c.want)
		}
		if used := (after.TotalAlloc - before.TotalAlloc) >> 20; used > 32 {
			t.Errorf("%s: the refusal took %d MiB", c.name, used)
		}
	}
}

func TestLongListsAreWithinTheLimits(t *testing.T) {
	file := "rules:\n" + numbered("- dnn: d%d\n  snssai: {sst: 1}\n  timeout: \"1h\"\n", 5000) + "aliases:\n" + numbered("  2001:db8::%x: 192.0.2.7\n", maxKeys)
	conf, fault := parse([]byte(file), "")
	if fault != nil || len(conf.Policy.Rules) != 5000 || len(conf.Aliases) != maxKeys {
		t.Fatal(fault)
	}
}

func TestTheSizesGoAsFarAsTheLoaderAndNoFurther(t *testing.T) {
	for _, c := range []struct {
		key          string
		edge, beyond int
	}{
		{"maxSessions", min(bpf.MaxSessions, pfcp.MaxSessions), min(bpf.MaxSessions, pfcp.MaxSessions) + 1},
		{"ringSize", bpf.MinRingSize, bpf.MinRingSize / 2},
		{"ringSize", bpf.MaxRingSize, bpf.MaxRingSize * 2},
	} {
		if err := Default().Set(c.key, fmt.Sprint(c.edge)); err != nil {
			t.Errorf("%s: %v", c.key, err)
		}
		if Default().Set(c.key, fmt.Sprint(c.beyond)) == nil {
			t.Errorf("%s may be %d", c.key, c.beyond)
		}
	}
}
