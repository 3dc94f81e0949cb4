package checks

import (
	"go/ast"
	"go/token"
	"testing"
)

// A reader skims a condition, and misses an effect that hides before it.
func TestAHeaderDeclaresAndDoesNotAct(t *testing.T) {
	eachSource(t, func(s source) {
		for node := range ast.Preorder(s.File) {
			var header ast.Stmt
			switch node := node.(type) {
			case *ast.IfStmt:
				header = node.Init
			case *ast.SwitchStmt:
				header = node.Init
			}
			if assign, ok := header.(*ast.AssignStmt); header != nil && (!ok || assign.Tok != token.DEFINE) {
				t.Errorf("%s: give the statement in this header a line of its own", s.positions.Position(header.Pos()))
			}
		}
	})
}
