package main

import (
	"strings"

	"github.com/idlewheel/idlewheel/internal/release/cores"
)

// The flags that turn releases on.
var (
	flagRelease = settingFlag{"release", "release.core", "release sessions through this kind of core: " + strings.Join(cores.All.Names(), " or ") + " (default none)", "core"}
	flagNRF     = settingFlag{"nrf", "release.nrf", "the core's NRF, as in http://127.0.0.10:7777", "URL"}
)
