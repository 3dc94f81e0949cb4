package bench

import (
	"testing"

	"github.com/idlewheel/idlewheel/internal/lab/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }
