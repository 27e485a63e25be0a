package grant

import (
	"net/url"
	"strings"
)

// ticket reads the path that a ticket is asked for. The guard does the rest, since the
// caller authenticates as for any other request.
func (c *call) ticket() *failure {
	path := strings.TrimSpace(c.p["path"])
	if path == "" {
		return badRequest(invalidRequest, "The body has no parameter path. Name the path that the ticket is for, as in path=/api/ws.")
	}
	target, err := url.ParseRequestURI(path)
	if err != nil || !strings.HasPrefix(target.Path, "/") {
		return badRequest(invalidRequest, "The parameter path must start with a slash, and be escaped as it is in the URL.")
	}
	c.IssueTicket(c.w, c.r, c.address, target)
	return nil
}
