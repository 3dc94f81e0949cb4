package config

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/idlewheel/idlewheel/internal/sbi"
)

// setScalar reads text as v's type.
func setScalar(v reflect.Value, text string, tag reflect.StructTag) (err error) {
	switch target := v.Addr().Interface().(type) {
	case *time.Duration:
		*target, err = ParseDuration(text)
		if err == nil {
			err = checkBounds(text, tag, ParseDuration)
		}
		return err
	case *time.Time:
		*target, err = parseTime(text)
		return err
	case *netip.Addr:
		*target, err = parseAddr(text)
		return err
	case *netip.Prefix:
		*target, err = parsePrefix(text)
		return err
	case encoding.TextUnmarshaler:
		return target.UnmarshalText([]byte(text))
	}
	switch {
	case v.Kind() == reflect.String:
		v.SetString(text)
	case v.Kind() == reflect.Bool:
		on, err := parseBool(text)
		v.SetBool(on)
		return err
	case v.CanInt() || v.CanUint():
		return setInteger(v, text, tag)
	default:
		return fmt.Errorf("a file cannot hold a %v", v.Type())
	}
	return nil
}

func setInteger(v reflect.Value, text string, tag reflect.StructTag) error {
	parse := parseCount
	if _, isTime := v.Interface().(interface{ Duration() time.Duration }); isTime {
		parse = parseSeconds // 3GPP's DurationSec
	} else if tag.Get("unit") == "bytes" {
		parse = parseBytes
	}
	n, err := parse(text)
	if err != nil {
		return err
	}
	if err := checkBounds(text, tag, parse); err != nil {
		return err
	}
	switch {
	case v.CanInt() && !v.OverflowInt(n):
		v.SetInt(n)
	case v.CanUint() && !v.OverflowUint(uint64(n)):
		v.SetUint(uint64(n))
	default:
		return fmt.Errorf("%s is too large: it must fit in %d bits", text, v.Type().Bits())
	}
	return nil
}

// checkBounds holds text, which parse accepts, against a field's min and max tags.
func checkBounds[N ~int64](text string, tag reflect.StructTag, parse func(string) (N, error)) error {
	n, _ := parse(text)
	if least, err := parse(tag.Get("min")); err == nil && n < least {
		return fmt.Errorf("%s is too small: the least is %s", text, tag.Get("min"))
	}
	if most, err := parse(tag.Get("max")); err == nil && n > most {
		return fmt.Errorf("%s is too large: the most is %s", text, tag.Get("max"))
	}
	return nil
}

// checkCharacters refuses what would make a value quietly match nothing. It
// does not repeat the value, which may be a secret.
func checkCharacters(text string) error {
	for _, r := range text {
		switch {
		case r == utf8.RuneError:
			return errors.New("the value is not UTF-8: save the file as UTF-8")
		case strings.ContainsRune("‘’‚“”„«»", r):
			return fmt.Errorf("the value has the typographic quote %c: use \" or no quotes", r)
		case !strconv.IsPrint(r):
			return fmt.Errorf("the value has the invisible character %U: type it again", r)
		}
	}
	return nil
}

// maxDuration is the longest timer that PFCP can express.
const maxDuration = math.MaxUint32 * time.Second

var (
	durationPart = regexp.MustCompile(`^(\d+(?:\.\d+)?|\.\d+) *([A-Za-z]*) *`)
	// groupedOrNot is 1500 to some readers, and one and a half to others.
	groupedOrNot = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)

	durationUnits = map[string]time.Duration{
		"ms": time.Millisecond,
		"s":  time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour, "hours": time.Hour,
		"d": 24 * time.Hour, "day": 24 * time.Hour, "days": 24 * time.Hour,
	}
)

// ParseDuration reads 600, 600s, 10m, 1h30m, 1.5 hours or 2d. A bare number is
// in seconds, and off, none and never are zero.
func ParseDuration(text string) (time.Duration, error) {
	switch strings.ToLower(text) {
	case "off", "none", "never":
		return 0, nil
	}
	invalid := fmt.Errorf("%.40q is not a duration: write seconds, or add a unit, as in 600, 600s or 10m", text)
	var total time.Duration
	for rest, first := text, true; rest != "" || first; first = false {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, invalid
		}
		number, name := part[1], part[2]
		rest = rest[len(part[0]):]
		unit, known := durationUnits[strings.ToLower(name)]
		switch {
		case groupedOrNot.MatchString(number):
			return 0, fmt.Errorf("%.40q is ambiguous, since the point may mark thousands: write %s, or use a smaller unit", text, strings.Replace(number, ".", "", 1)+name)
		case name == "M":
			return 0, fmt.Errorf("%.40q is ambiguous: write %sm for minutes", text, number)
		case name == "" && first && rest == "":
			unit = time.Second
		case !known:
			return 0, invalid
		}
		d, ok := scale(number, int64(unit))
		total += time.Duration(d)
		if !ok || d > int64(maxDuration) || total > maxDuration {
			return 0, fmt.Errorf("%.40q is out of range: a duration is whole nanoseconds, and at most %d seconds", text, uint32(math.MaxUint32))
		}
	}
	return total, nil
}

func parseSeconds(text string) (int64, error) {
	d, err := ParseDuration(text)
	if err == nil && d%time.Second != 0 {
		err = fmt.Errorf("%s is not a whole number of seconds", text)
	}
	return int64(d / time.Second), err
}

// scale returns the decimal number times unit, if that is a whole int64.
func scale(number string, unit int64) (int64, bool) {
	if len(number) > 40 {
		return 0, false
	}
	r, ok := new(big.Rat).SetString(number)
	if !ok {
		return 0, false
	}
	r.Mul(r, new(big.Rat).SetInt64(unit))
	return r.Num().Int64(), r.IsInt() && r.Num().IsInt64()
}

var (
	quantity = regexp.MustCompile(`^([1-9]\d{0,2}(?:[,_]\d{3})+|\d+(?:\.\d+)?(?:[eE]\+?\d\d?)?) *([A-Za-z]*)$`)

	countUnits = map[string]int64{"": 1, "k": 1e3, "K": 1e3, "M": 1e6}
	byteUnits  = map[string]int64{
		"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9,
		"k": 1 << 10, "ki": 1 << 10, "kib": 1 << 10, "m": 1 << 20, "mi": 1 << 20, "mib": 1 << 20, "g": 1 << 30, "gi": 1 << 30, "gib": 1 << 30,
	}
)

func parseQuantity(text string, units map[string]int64) (int64, bool) {
	part := quantity.FindStringSubmatch(text)
	if part == nil || strings.Contains(part[1], ".") && groupedOrNot.MatchString(part[1]) {
		return 0, false
	}
	unit, known := units[part[2]]
	n, ok := scale(strings.NewReplacer(",", "", "_", "").Replace(part[1]), unit)
	return n, ok && known
}

// parseCount reads 1000000, 1_000_000, 1,000,000, 1e6 or 1M.
func parseCount(text string) (int64, error) {
	n, ok := parseQuantity(text, countUnits)
	if !ok {
		return 0, fmt.Errorf("%.40q is not a count: write a whole number, as in 2000, 1_000_000 or 10M", text)
	}
	return n, nil
}

func parseBytes(text string) (int64, error) {
	n, ok := parseQuantity(strings.ToLower(text), byteUnits)
	if !ok {
		return 0, fmt.Errorf("%.40q is not a size: write bytes, or add a unit, as in 65536 or 16MiB", text)
	}
	return n, nil
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is neither true nor false", text)
}

func parseTime(text string) (time.Time, error) {
	t, err := time.Parse(time.RFC3339, strings.ToUpper(strings.Replace(text, " ", "T", 1)))
	if err != nil {
		return t, fmt.Errorf("%.40q is not a time with its offset: write it as 2027-03-01T08:00:00Z or 2027-03-01T08:00:00+01:00", text)
	}
	return t, nil
}

func parseAddr(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil || addr.Zone() != "" {
		return addr, fmt.Errorf("%.50q is not an IP address, such as 192.0.2.7 or 2001:db8::7", text)
	}
	return addr.Unmap(), nil
}

// parsePrefix reads a range or one address. 10.45.0.1/16, as Open5GS writes a
// pool with its gateway, is the whole pool.
func parsePrefix(text string) (netip.Prefix, error) {
	if addr, err := parseAddr(text); err == nil {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil || prefix.Addr().Is4In6() {
		return prefix, fmt.Errorf("%.50q is not an address range, such as 10.45.0.0/16 or 2001:db8::/48", text)
	}
	return prefix.Masked(), nil
}

// sd is a slice differentiator.
type sd uint32

// UnmarshalText reads six hex digits, or fewer where they can mean only one thing.
func (s *sd) UnmarshalText(data []byte) error {
	text := string(data)
	digits, prefixed := strings.CutPrefix(strings.ToLower(text), "0x")
	n, err := strconv.ParseUint(digits, 16, 24)
	if err != nil || len(digits) > 6 {
		_, err = sbi.ParseSD(text)
		return err
	}
	if decimal, err := strconv.ParseUint(digits, 10, 24); err == nil && !prefixed && len(digits) < 6 && decimal != n {
		return fmt.Errorf("%s is ambiguous: write %06x if it is hex, or %06x if it is decimal", text, n, decimal)
	}
	*s = sd(n)
	return nil
}
