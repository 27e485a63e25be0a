package reading

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
)

func read(target string) *Readings {
	u, err := url.ParseRequestURI(target)
	if err != nil || Refused(u.Path, false) {
		return nil
	}
	readings := new(Readings)
	readings.Read(&http.Request{Method: http.MethodGet, URL: u}, u)
	return readings
}

func TestRefused(t *testing.T) {
	for _, target := range []string{"/.", "/a/../b", "/a/%2E./b", "/a/%25252e%25252e", "/..;/", "/..%3Bx/", "/..%20/", "/%25u002e%25u002e/", "/a%c1%9cb", "/a%2500", "/%252525252525252541"} {
		if read(target) != nil {
			t.Errorf("%s passes", target)
		}
	}
	for _, target := range []string{"/", "*", "/.well-known/a..b", "/.../x", "/100%25", "/a%2Fb//c", "/caf%C3%A9", "/a?b=../c"} {
		if read(target) == nil {
			t.Errorf("%s is refused", target)
		}
	}
}

func TestReadings(t *testing.T) {
	for target, want := range map[string]string{
		"/admin;v=1/x":       "/admin/x",
		"/admin.%20./x":      "/admin/x",
		"/%2561dmin/x":       "/admin/x",
		"/%25u0061dmin/x":    "/admin/x",
		"//host/admin/x":     "/admin/x",
		"/%20admin/x":        "/admin/x",
		"/ad%09min/x":        "/admin/x",
		"/(S(abc))/admin/x":  "/admin/x",
		"/admin::$INDEX_A/x": "/admin/x",
		"/adm%C4%B1n/x":      "/admin/x",
		"/admin%3F.css":      "/admin",
		"/admin#.css":        "/admin",
		"/admin.php/a.css":   "/admin.php",
		"/docs%2Fa":          "/docs%2Fa",
	} {
		if r := read(target); !slices.Contains(slices.Concat(r.Paths, r.Near), want) {
			t.Errorf("%s is not read as %s, only as %q and %q", target, want, r.Paths, r.Near)
		}
	}
}

func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/a/b.c", "//a;b/%252e.%20/c.php/d", "/(S(x))/é::$DATA", "/a%3f%23/?_method=head,put", "/.%09./a"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		r := read(target)
		if r == nil || r.Boundless {
			return
		}
		// The shortcut for plain paths leaves nothing out, and no reading has what is refused.
		for _, path := range r.Paths {
			for i, normalize := range normalizations {
				if !slices.Contains(r.Paths, normalize(path)) {
					t.Fatalf("normalization %d makes %q of %q, which is not among %q", i, normalize(path), path, r.Paths)
				}
			}
			if segments := strings.Split(path, "/"); slices.Contains(segments, "..") || strings.ContainsAny(path, "\\\x00") {
				t.Fatalf("%q may be read as %q", target, path)
			}
		}
	})
}

func TestAQuerysReadingsStayAboutItsSize(t *testing.T) {
	raw := "a=" + strings.Repeat("x", 200) + "&a=" + strings.Repeat("y", 200)
	for i := range 2000 {
		raw += fmt.Sprintf("&a[%d]=%d", i, i)
	}
	if size := len(strings.Join(new(Readings).Queries(&url.URL{RawQuery: raw}, true), "")); size > 2*len(raw) {
		t.Errorf("%d bytes have %d of readings", len(raw), size)
	}
}

func FuzzQuery(f *testing.F) {
	f.Add("a[0]=1&[A]=2#&%00=&[]&a[b]c=3")
	f.Fuzz(func(t *testing.T, raw string) {
		if queries := new(Readings).Queries(&url.URL{RawQuery: raw}, true); queries[0] != raw || len(queries) > 8 {
			t.Fatalf("%q", queries)
		}
	})
}
