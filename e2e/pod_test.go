//go:build linux

package e2e

import (
	"bytes"
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"golang.org/x/sys/unix"

	"github.com/idlewheel/idlewheel/internal/config"
	"github.com/idlewheel/idlewheel/internal/lab"
	"github.com/idlewheel/idlewheel/internal/lab/testenv"
	"github.com/idlewheel/idlewheel/internal/session"
)

// podSpec is what these tests read of a Kubernetes pod.
type podSpec struct {
	Containers     []podContainer
	InitContainers []podContainer `yaml:"initContainers"`
	Volumes        []struct {
		Name     string
		HostPath struct{ Path string } `yaml:"hostPath"`
	}
}

type podContainer struct {
	Name            string
	Args            []string
	SecurityContext struct {
		Capabilities struct{ Add []string }
	} `yaml:"securityContext"`
	StartupProbe struct{ Exec struct{ Command []string } } `yaml:"startupProbe"`
	VolumeMounts []struct {
		Name        string
		MountPath   string `yaml:"mountPath"`
		SubPath     string `yaml:"subPath"`
		SubPathExpr string `yaml:"subPathExpr"`
	} `yaml:"volumeMounts"`
}

// pod plays the kubelet for a manifest. The container gets the manifest's volumes,
// a read-only /sys, and only the manifest's capabilities. Its paths lie under root.
type pod struct {
	*rig
	podContainer
	root    string
	network lab.Namespace
}

func readManifest(t *testing.T, name string) (spec podSpec, own podContainer, settings string) {
	t.Helper()
	file, err := os.ReadFile(filepath.Join("../packaging/kubernetes", name))
	check(t, err)
	for document := range bytes.SplitSeq(file, []byte("\n---\n")) {
		var object struct {
			Data map[string]string
			Spec struct{ Template struct{ Spec podSpec } }
		}
		check(t, yaml.Unmarshal(document, &object))
		spec, settings = object.Spec.Template.Spec, cmp.Or(object.Data["idlewheel.yaml"], settings)
	}
	all := slices.Concat(spec.Containers, spec.InitContainers)
	return spec, all[slices.IndexFunc(all, func(c podContainer) bool { return c.Name == "idlewheel" })], settings
}

func newPod(r *rig, manifest string) *pod {
	t := r.t
	spec, container, settings := readManifest(t, manifest)
	here, err := lab.ThisNamespace()
	check(t, err)
	t.Cleanup(func() { here.Close() })
	p, node := &pod{r, container, filepath.Dir(r.stateDir), here}, t.TempDir()
	mount := func(source, target, kind string, flags uintptr) {
		check(t, os.MkdirAll(target, 0o755))
		check(t, unix.Mount(source, target, kind, flags, ""))
		t.Cleanup(func() { check(t, unix.Unmount(target, unix.MNT_DETACH)) })
	}
	mount("none", "/sys/fs/bpf", "tmpfs", unix.MS_RDONLY)
	check(t, unix.Mount("", "/sys", "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY, ""))
	mount("bpf", node+"/sys/fs/bpf", "bpf", 0)
	onNode := map[string]string{}
	for _, v := range spec.Volumes {
		onNode[v.Name] = node + cmp.Or(v.HostPath.Path, "/"+v.Name)
	}
	for _, m := range p.VolumeMounts {
		source := filepath.Join(onNode[m.Name], strings.NewReplacer("$(NAMESPACE)", "core", "$(POD)", "upf-0").Replace(m.SubPath+m.SubPathExpr))
		check(t, os.MkdirAll(source, 0o755))
		mount(source, p.root+m.MountPath, "", unix.MS_BIND)
	}
	check(t, os.WriteFile(onNode["config"]+"/idlewheel.yaml", []byte(settings), 0o644))
	r.stateDir = p.root + config.DefaultStateDir
	return p
}

// exec returns a command in a new container of the pod.
func (p *pod) exec(args ...string) *exec.Cmd {
	capabilities := "-all,+" + strings.ToLower(strings.Join(p.SecurityContext.Capabilities.Add, ",+"))
	all := []string{"--no-new-privs", "--bounding-set", capabilities, binary()}
	for _, arg := range args {
		all = append(all, strings.Replace(arg, "/etc/", p.root+"/etc/", 1))
	}
	return exec.Command(testenv.Tool(p.t, "setpriv"), all...)
}

func (p *pod) mustExec(args ...string) {
	p.t.Helper()
	if out, err := p.exec(append(args, "--state-dir", p.stateDir)...).CombinedOutput(); err != nil {
		p.t.Fatalf("%q ended with %v: %s", args, err, out)
	}
}

// start runs the container for real, with a short timer, until its probe succeeds.
func (p *pod) start() {
	p.t.Helper()
	cmd := p.exec(append(p.Args, "--dry-run=false", "--timeout", timer.String())...)
	check(p.t, p.network.Do(func() (err error) {
		p.daemon, err = lab.StartDaemon(cmd, p.stateDir)
		return err
	}))
	p.daemons = append(p.daemons, p.daemon)
	check(p.t, p.daemon.Ready())
	p.mustExec(p.StartupProbe.Exec.Command[1:]...)
}

// outliveTheContainer shows that sessions are learnt and stamped while no
// container runs, and are judged rightly by the next.
func (p *pod) outliveTheContainer() {
	p.t.Helper()
	p.start()
	busy := p.establish(1, lab.Spec{})
	p.keepBusy(p.Uplink, busy...)
	p.awaitState(session.StateWatched, busy...)
	p.daemon.Kill()
	silent := p.establish(1, lab.Spec{})
	p.start()
	p.awaitReports(1, silent...)
	p.awaitState(session.StateWatched, busy...)
	p.wantReports(0, busy...)
	p.daemon.Kill()
}

func TestTheDaemonSetsPinsOutliveItsPod(t *testing.T) {
	if !isolate(t) {
		return
	}
	p := newPod(newRig(t, lab.Config{Timeout: timer}), "daemonset.yaml")
	p.outliveTheContainer()
	p.mustExec("detach")
	if n := p.hooksOn("lo"); n != 0 {
		t.Errorf("detach left %d hooks", n)
	}
}

func TestTheDaemonSetsPatchWatchesAnotherNamespace(t *testing.T) {
	if !isolate(t) {
		return
	}
	r, _ := containerRig(t)
	path := filepath.Join(t.TempDir(), "upf") // a mount, as `ip netns` makes it
	check(t, os.WriteFile(path, nil, 0o600))
	check(t, unix.Mount(r.Near().Path(), path, "", unix.MS_BIND, ""))
	defer func() { check(t, unix.Unmount(path, unix.MNT_DETACH)) }()
	p := newPod(r, "daemonset.yaml")
	_, patch, _ := readManifest(t, "upf-netns.patch")
	p.Args, p.SecurityContext = append(patch.Args[:len(patch.Args)-1], path), patch.SecurityContext
	p.outliveTheContainer()
}

func TestTheSidecarGoesOnInANewPod(t *testing.T) {
	if !isolate(t) {
		return
	}
	here, err := lab.ThisNamespace()
	check(t, err)
	defer here.Close()
	p := newPod(rigFor(t, startContainer(t, &here), timer), "sidecar.yaml")
	p.network = p.Near()
	p.outliveTheContainer()

	// A new pod has a new network, and finds the old pins and the old state.
	check(t, p.Faults())
	check(t, p.Close())
	p.Lab = startContainer(t, &here)
	p.network = p.Near()
	p.start()
	check(t, p.RestartUPF())
	p.outlast()
}
