package guard

import (
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
)

// CORS lets pages of certain origins call the API. The gateway then has the last
// word on who may read a reply, whatever the backend says.
type CORS struct {
	listed []originPattern
	// anyOrigin lets every page read replies. It lists no origin, so it never lets a
	// page use the credentials that a browser attaches.
	anyOrigin bool
	// credentials lets a listed origin have the browser attach Windows or Basic credentials.
	// A page sets a token itself, which needs no such permission.
	credentials bool
}

// NewCORS takes origins such as https://app.example.com and https://*.example.com, or * for all.
// windows and basic say whether the directive accepts those credentials.
func NewCORS(origins []string, windows, basic bool) (*CORS, error) {
	c := &CORS{credentials: windows || basic}
	for _, origin := range origins {
		if origin == "*" {
			c.anyOrigin = true
			continue
		}
		pattern, err := parseOriginPattern(origin)
		if err != nil {
			return nil, err
		}
		c.listed = append(c.listed, pattern)
	}
	if c.anyOrigin && windows {
		return nil, errors.New("`cors *` with `accept windows` would let any page act as its visitor; name the origins")
	}
	return c, nil
}

// lists reports whether a request's origin is named, exactly or by a wildcard. c may be nil.
func (c *CORS) lists(r *http.Request) bool {
	origins := r.Header["Origin"]
	if c == nil || len(origins) != 1 {
		return false
	}
	return slices.ContainsFunc(c.listed, func(pattern originPattern) bool { return pattern.matches(origins[0]) })
}

// allowedOrigin returns the value of Access-Control-Allow-Origin, or "" for none.
func (c *CORS) allowedOrigin(r *http.Request) string {
	switch {
	case c.lists(r):
		return r.Header.Get("Origin")
	case c.anyOrigin && len(r.Header["Origin"]) == 1:
		return "*"
	}
	return ""
}

// Wrap returns the writer for a request's reply, or nil for a preflight, which it answers.
func (c *CORS) Wrap(w http.ResponseWriter, r *http.Request) http.ResponseWriter {
	writer := &corsWriter{ResponseWriter: w, origin: c.allowedOrigin(r)}
	writer.credentials = c.credentials && writer.origin != "*"
	// The headers are set now as well as later, since Caddy writes a proxy's 502 past this writer.
	writer.setHeaders()
	if isPreflight(r) {
		writer.answerPreflight(r)
		return nil
	}
	return writer
}

func isPreflight(r *http.Request) bool {
	return r.Method == http.MethodOptions && len(r.Header["Origin"]) > 0 && len(r.Header["Access-Control-Request-Method"]) > 0
}

// A corsWriter sets the CORS headers just before a reply's header is sent.
type corsWriter struct {
	http.ResponseWriter
	// origin is the value of Access-Control-Allow-Origin, or "" for none.
	origin      string
	credentials bool
	written     bool
}

// answerPreflight allows whatever is asked for, since the request itself is guarded.
func (w *corsWriter) answerPreflight(r *http.Request) {
	header := w.Header()
	header.Add("Vary", "Access-Control-Request-Method, Access-Control-Request-Headers")
	if w.origin != "" {
		header.Set("Access-Control-Allow-Methods", r.Header.Get("Access-Control-Request-Method"))
		if names := r.Header["Access-Control-Request-Headers"]; len(names) > 0 {
			header.Set("Access-Control-Allow-Headers", strings.Join(names, ", "))
		}
		header.Set("Access-Control-Max-Age", "600")
	}
	w.WriteHeader(http.StatusNoContent)
}

func (w *corsWriter) setHeaders() {
	header := w.Header()
	mergeList(header, "Vary", "Origin")
	if w.origin == "" {
		maps.DeleteFunc(header, func(name string, _ []string) bool { return isCORSHeader(name) })
		return
	}
	header.Set("Access-Control-Allow-Origin", w.origin)
	header.Del("Access-Control-Allow-Credentials")
	if w.credentials {
		header.Set("Access-Control-Allow-Credentials", "true")
	}
	mergeList(header, "Access-Control-Expose-Headers", exposedHeaders(header)...)
}

func isCORSHeader(name string) bool { return strings.HasPrefix(name, "Access-Control-") }

// exposedHeaders names each header of a reply. Browsers ignore a * in a request with credentials.
func exposedHeaders(header http.Header) []string {
	names := []string{"WWW-Authenticate", "Retry-After"}
	for _, name := range slices.Sorted(maps.Keys(header)) {
		if !isCORSHeader(name) && !slices.Contains(notExposed, name) {
			names = append(names, name)
		}
	}
	return names
}

// notExposed has the headers that a page can always read, can never read, or has no use for.
var notExposed = []string{
	"Cache-Control", "Content-Language", "Content-Length", "Content-Type", "Expires", "Last-Modified", "Pragma",
	"Set-Cookie",
	"Alt-Svc", "Connection", "Server", "Vary", "Via", "X-Content-Type-Options",
}

// mergeList leaves one field that has each of its items, and the given ones, once.
func mergeList(header http.Header, name string, items ...string) {
	var merged []string
	all := strings.Join(slices.Concat(items, header[name]), ",")
	for item := range strings.SplitSeq(all, ",") {
		item = strings.TrimSpace(item)
		repeated := slices.ContainsFunc(merged, func(have string) bool { return strings.EqualFold(have, item) })
		if item != "" && !repeated {
			merged = append(merged, item)
		}
	}
	header.Set(name, strings.Join(merged, ", "))
}

func (w *corsWriter) begin() {
	if !w.written {
		w.written = true
		w.setHeaders()
	}
}

func (w *corsWriter) WriteHeader(status int) {
	if !isInterim(status) {
		w.begin()
	}
	w.ResponseWriter.WriteHeader(status)
}

// isInterim reports whether another status follows this one.
func isInterim(status int) bool {
	return status < http.StatusOK && status != http.StatusSwitchingProtocols
}

func (w *corsWriter) Write(data []byte) (int, error) {
	w.begin()
	return w.ResponseWriter.Write(data)
}

func (w *corsWriter) FlushError() error {
	w.begin()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w *corsWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
