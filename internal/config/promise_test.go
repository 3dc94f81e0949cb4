package config

import (
	"fmt"
	"reflect"
	"testing"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

// settingsOf lists each key below v, and its default if it has one.
func settingsOf(v reflect.Value, path string) (lines []string) {
	if v.Kind() != reflect.Struct && !v.IsZero() {
		lines = append(lines, fmt.Sprint(path, " = ", v))
	}
	for v.Kind() == reflect.Pointer || v.Kind() == reflect.Slice {
		v = reflect.New(v.Type().Elem()).Elem()
	}
	if v.Kind() == reflect.Struct {
		for _, f := range fieldsOf(v) {
			lines = append(append(lines, join(path, f.key)), settingsOf(f.value, join(path, f.key))...)
		}
	}
	return lines
}

func TestSettingsOnlyGrowAndKeepTheirDefaults(t *testing.T) {
	testenv.StillOffers(t, "testdata/settings.txt", settingsOf(reflect.ValueOf(Default()).Elem(), ""))
}
