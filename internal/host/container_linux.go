package host

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/idlewheel/idlewheel/pfcp"
)

// Containers returns those behind the veth pairs among interfaces, as far as this
// process may enter them. Those that are named as UPFs come first, and SMFs are left out.
func Containers(interfaces []Interface) (containers []Container) {
	behind := map[int]bool{}
	for _, i := range interfaces {
		if i.Kind == "veth" && i.lowerNetns >= 0 {
			behind[i.lowerNetns] = true
		}
	}
	if len(behind) == 0 {
		return nil
	}
	paths, names := namespacePaths()
	for id, path := range paths {
		c := Container{Path: path, Name: strings.Join(names[id][:min(len(names[id]), 3)], ", ")}
		if !isAmong(path, behind) {
			continue
		}
		_ = Within(path, func() error { // one that cannot be entered shows no N4
			c.N4 = BoundTo(pfcp.Port)
			return nil
		})
		all := strings.ToLower(strings.Join(names[id], " "))
		c.NamedUPF = strings.Contains(all, "upf") || strings.Contains(all, "pfcpiface")
		if len(c.N4) > 0 && (c.NamedUPF || !strings.Contains(all, "smf")) {
			containers = append(containers, c)
		}
	}
	rank := map[bool]int{false: 1}
	slices.SortFunc(containers, func(a, b Container) int {
		return cmp.Or(rank[a.NamedUPF]-rank[b.NamedUPF], cmp.Compare(a.Path, b.Path))
	})
	return containers
}

// namespacePaths returns the most lasting path of each network namespace, with
// its own names and those of its processes.
func namespacePaths() (paths map[namespaceID]string, names map[namespaceID][]string) {
	paths, names = map[namespaceID]string{}, map[namespaceID][]string{}
	for _, pattern := range []string{"/run/netns/*", "/run/docker/netns/*", "/proc/[0-9]*/ns/net"} {
		found, _ := filepath.Glob(pattern) // the patterns are sound
		for _, path := range found {
			id, name := namespaceAt(path), filepath.Base(path)
			if process, ok := strings.CutSuffix(path, "/ns/net"); ok {
				command, _ := os.ReadFile(process + "/comm") // it may have ended
				name = strings.TrimSpace(string(command))
			}
			paths[id] = cmp.Or(paths[id], path)
			if !slices.Contains(names[id], name) {
				names[id] = append(names[id], name)
			}
		}
	}
	delete(paths, namespaceID{})
	return paths, names
}

// isAmong reports whether the namespace at path has one of ids in this one.
func isAmong(path string, ids map[int]bool) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	id, err := netlink.GetNetNsIdByFd(int(f.Fd()))
	return err == nil && ids[id]
}
