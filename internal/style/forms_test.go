package style

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestTheProjectUsesNoCompressedForm(t *testing.T) {
	const root = "../.."
	positions := token.NewFileSet()
	var files []*ast.File
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		ignoredByGo := strings.HasPrefix(entry.Name(), ".") || entry.Name() == "testdata" || entry.Name() == "vendor"
		if entry.IsDir() && ignoredByGo && path != root {
			return fs.SkipDir
		}
		if entry.IsDir() || !strings.HasSuffix(path, ".go") {
			return nil
		}
		file, err := parser.ParseFile(positions, path, nil, parser.SkipObjectResolution)
		files = append(files, file)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	if !slices.ContainsFunc(files, func(file *ast.File) bool { return file.Name.Name == "guard" }) {
		t.Fatalf("%s is not the project's root", root)
	}
	errorFuncs := errorFuncsIn(files)
	for _, file := range files {
		for _, found := range findForms(file, errorFuncs) {
			t.Errorf("%s: %s", positions.Position(found.node.Pos()), found.message)
		}
	}
}

func TestWhichFormsAreFound(t *testing.T) {
	const declarations = "package p\nfunc check() error\nfunc name() string\n"
	for statement, want := range map[string]string{
		"if p.count(); p.session == nil {}":  hiddenStatement,
		"if n++; n > 1 {}":                   hiddenStatement,
		"if p.x, err = f(); err != nil {}":   hiddenStatement,
		"if a {} else if x = f(); x > 0 {}":  hiddenStatement,
		"switch x = f(); x {}":               hiddenStatement,
		"if err := f(); err != nil {}":       "",
		"if _, err = f(); err != nil {}":     "",
		"if v, ok := m[k]; ok {}":            "",
		"_ = a || b && c":                    mixedOperators,
		"_ = a && b || c":                    mixedOperators,
		"_ = a || (b && c)":                  "",
		"_ = (a || b) && c":                  "",
		"_ = cmp.Or(check(), other())":       orOverErrors,
		"_ = cmp.Or(e.err, x)":               orOverErrors,
		"_ = cmp.Or(x, openErr)":             orOverErrors,
		`_ = cmp.Or(x, errors.New("blank"))`: orOverErrors,
		`_ = cmp.Or(name(), "default")`:      "",
	} {
		source := declarations + "func _() {\n" + statement + "\n}"
		file, err := parser.ParseFile(token.NewFileSet(), "", source, 0)
		if err != nil {
			t.Fatal(err)
		}
		got := ""
		for _, found := range findForms(file, errorFuncsIn([]*ast.File{file})) {
			got += found.message
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", statement, got, want)
		}
	}
}
