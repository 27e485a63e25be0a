// Package manual checks the manual's links. It needs no binary, so it also runs under -short.
package manual

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	repository = os.DirFS("../..")

	codeBlock     = regexp.MustCompile("(?ms)^ *```.*?^ *```$")
	heading       = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnchor   = regexp.MustCompile(`[^\pL\pN _-]`)
	inlineLink    = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	referenceLink = regexp.MustCompile(`\]\[([a-z][a-z-]*)\]`)
	// pageInCode matches a page that an error message, a help text or a comment points to.
	pageInCode = regexp.MustCompile(`\bdocs/[a-z-]+\.md(#[a-z0-9-]+)?`)
)

// files returns the text of each file whose path matches.
func files(t *testing.T, matching string) map[string]string {
	t.Helper()
	pattern, found := regexp.MustCompile(matching), map[string]string{}
	err := fs.WalkDir(repository, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "dist", "node_modules", "testdata"}, entry.Name()):
			return fs.SkipDir
		case entry.IsDir() || !pattern.MatchString(name):
			return nil
		}
		text, err := fs.ReadFile(repository, name)
		found[name] = string(text)
		return err
	})
	if err != nil || len(found) == 0 {
		t.Fatalf("found no file that matches %s: %v", matching, err)
	}
	return found
}

// anchors returns those that GitHub gives to a page's headings.
func anchors(page string) (all []string) {
	for _, match := range heading.FindAllStringSubmatch(codeBlock.ReplaceAllString(page, ""), -1) {
		words := notInAnchor.ReplaceAllString(strings.ToLower(match[1]), "")
		all = append(all, strings.ReplaceAll(words, " ", "-"))
	}
	return all
}

func checkTarget(t *testing.T, from, file, anchor string) {
	t.Helper()
	if _, err := fs.Stat(repository, file); err != nil {
		t.Errorf("%s links to %s, which does not exist", from, file)
		return
	}
	if anchor == "" {
		return
	}
	text, err := fs.ReadFile(repository, file)
	if err != nil || !slices.Contains(anchors(string(text)), anchor) {
		t.Errorf("%s links to %s#%s, which is not a heading there", from, file, anchor)
	}
}

func TestLinksBetweenPages(t *testing.T) {
	for page, text := range files(t, `\.md$`) {
		text = codeBlock.ReplaceAllString(text, "")
		for _, match := range inlineLink.FindAllStringSubmatch(text, -1) {
			file, anchor, _ := strings.Cut(match[1], "#")
			switch {
			case strings.Contains(file, "://"):
			case file == "":
				checkTarget(t, page, page, anchor)
			default:
				checkTarget(t, page, path.Join(path.Dir(page), file), anchor)
			}
		}
		for _, match := range referenceLink.FindAllStringSubmatch(text, -1) {
			if !strings.Contains(text, "\n["+match[1]+"]: ") {
				t.Errorf("%s does not define the link [%s]", page, match[1])
			}
		}
	}
}

func TestLinksFromCodeAndConfigs(t *testing.T) {
	for name, text := range files(t, `\.go$|(?i:caddyfile)|^packaging/|^scripts/`) {
		for _, link := range pageInCode.FindAllString(text, -1) {
			file, anchor, _ := strings.Cut(link, "#")
			checkTarget(t, name, file, anchor)
		}
	}
}

// Users still run binaries and Caddyfiles whose messages and comments name these pages.
func TestPagesThatReleasesPointToRemain(t *testing.T) {
	checkTarget(t, "a release", "docs/cluster.md", "acl")
	checkTarget(t, "a release", "docs/cluster.md", "managed-services")
	checkTarget(t, "a release", "docs/configuration.md", "")
	checkTarget(t, "a release", "docs/performance.md", "tuning")
	checkTarget(t, "a release", "docs/security.md", "")
}

func TestTheREADMELinksToEveryPage(t *testing.T) {
	readme := files(t, `^README\.md$`)["README.md"]
	for page := range files(t, `^docs/.*\.md$`) {
		if !strings.Contains(readme, "]("+page+")") {
			t.Errorf("README.md does not link to %s", page)
		}
	}
}
