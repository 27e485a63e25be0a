// Package style finds three compressed forms of Go that are hard to audit, and that
// no linter of golangci-lint reports. Its test fails if the project uses one.
package style

import (
	"go/ast"
	"go/token"
	"regexp"
	"slices"
)

// The forms that the project does not use, and what to write instead.
const (
	hiddenStatement = "a statement is hidden in an if or switch: put it on a line of its own"
	mixedOperators  = "&& and || are mixed without brackets: name the conditions, or bracket them"
	orOverErrors    = "cmp.Or over errors runs every argument: write one `if err != nil` for each"
)

// A finding is one use of a compressed form.
type finding struct {
	node    ast.Node
	message string
}

// findForms returns the compressed forms in file. errorFuncs has the names of
// the functions that return nothing but an error.
func findForms(file *ast.File, errorFuncs map[string]bool) []finding {
	var found []finding
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.IfStmt:
			if hidesStatement(node.Init) {
				found = append(found, finding{node, hiddenStatement})
			}
		case *ast.SwitchStmt:
			if hidesStatement(node.Init) {
				found = append(found, finding{node, hiddenStatement})
			}
		case *ast.BinaryExpr:
			if node.Op == token.LOR && (isBareAnd(node.X) || isBareAnd(node.Y)) {
				found = append(found, finding{node, mixedOperators})
			}
		case *ast.CallExpr:
			isError := func(arg ast.Expr) bool { return looksLikeError(arg, errorFuncs) }
			if isCmpOr(node) && slices.ContainsFunc(node.Args, isError) {
				found = append(found, finding{node, orOverErrors})
			}
		}
		return true
	})
	return found
}

// hidesStatement reports whether the statement that opens an if or a switch
// does more than declare variables for it, or set err.
func hidesStatement(init ast.Stmt) bool {
	if init == nil {
		return false
	}
	assignment, ok := init.(*ast.AssignStmt)
	if !ok {
		return true
	}
	if assignment.Tok == token.DEFINE {
		return false
	}
	for _, target := range assignment.Lhs {
		variable, ok := target.(*ast.Ident)
		if !ok || (variable.Name != "err" && variable.Name != "_") {
			return true
		}
	}
	return false
}

func isBareAnd(expr ast.Expr) bool {
	binary, ok := expr.(*ast.BinaryExpr)
	return ok && binary.Op == token.LAND
}

func isCmpOr(call *ast.CallExpr) bool {
	selector, ok := call.Fun.(*ast.SelectorExpr)
	return ok && lastName(selector.X) == "cmp" && selector.Sel.Name == "Or"
}

var errorName = regexp.MustCompile(`^[eE]rr([A-Z0-9].*|s|orf)?$|Err$`)

// looksLikeError goes by names, since types would take a build of Caddy.
func looksLikeError(expr ast.Expr, errorFuncs map[string]bool) bool {
	call, ok := expr.(*ast.CallExpr)
	if !ok {
		return errorName.MatchString(lastName(expr))
	}
	if selector, ok := call.Fun.(*ast.SelectorExpr); ok && lastName(selector.X) == "errors" {
		return true
	}
	name := lastName(call.Fun)
	return errorFuncs[name] || errorName.MatchString(name)
}

// lastName returns c for both c and a.b.c.
func lastName(expr ast.Expr) string {
	switch expr := expr.(type) {
	case *ast.Ident:
		return expr.Name
	case *ast.SelectorExpr:
		return expr.Sel.Name
	}
	return ""
}

// errorFuncsIn returns the names under which files declare only functions that
// return nothing but an error.
func errorFuncsIn(files []*ast.File) map[string]bool {
	names := map[string]bool{}
	for _, file := range files {
		for _, declaration := range file.Decls {
			function, ok := declaration.(*ast.FuncDecl)
			if !ok || function.Type.Results.NumFields() != 1 {
				continue
			}
			returnsError := lastName(function.Type.Results.List[0].Type) == "error"
			soFar, seen := names[function.Name.Name]
			names[function.Name.Name] = returnsError && (soFar || !seen)
		}
	}
	return names
}
