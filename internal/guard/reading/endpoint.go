package reading

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// MayReach reports whether a backend could take a request for one to any of the endpoints,
// which are plain paths. It also allows for a handler behind the guard that adds the start
// of an endpoint's path, or that takes a prefix off.
func MayReach(r *http.Request, original *url.URL, endpoints []string) bool {
	readings := Readings{Backslash: true}
	readings.Read(r, original)
	if readings.Boundless {
		return true
	}
	for _, path := range slices.Concat(readings.Paths, readings.Near) {
		for _, endpoint := range endpoints {
			if mayBeEndpoint(path, endpoint) {
				return true
			}
		}
	}
	return false
}

// mayBeEndpoint compares two paths segment by segment, from their ends.
func mayBeEndpoint(path, endpoint string) bool {
	path, name := cutLastSegment(path)
	endpoint, wanted := cutLastSegment(endpoint)
	name, _, _ = strings.Cut(name, ".") // Rails and Spring take token.json for token
	if !strings.EqualFold(name, wanted) {
		return false
	}
	if endpoint == "" {
		return path == "" // the name alone is too little to tell /token from /users/7/token
	}
	for path != "" && endpoint != "" {
		path, name = cutLastSegment(path)
		endpoint, wanted = cutLastSegment(endpoint)
		if !strings.EqualFold(name, wanted) {
			return false
		}
	}
	return true
}

func cutLastSegment(path string) (rest, last string) {
	path = strings.TrimRight(path, "/")
	start := strings.LastIndexByte(path, '/') + 1
	return strings.TrimRight(path[:start], "/"), path[start:]
}

// MayBeEchoed reports whether a backend could take a request for a TRACE, or for IIS's TRACK,
// and send its headers back in the reply.
func MayBeEchoed(r *http.Request) bool {
	var readings Readings
	readings.Methods = readings.methods[:0]
	readings.readMethods(r, r.Header)
	return readings.Boundless || slices.Contains(readings.Methods, http.MethodTrace) || slices.Contains(readings.Methods, "TRACK")
}
