package grant

import (
	"net/http"
	"strings"

	"github.com/gatehouse/gatehouse/internal/guard/reading"
	"github.com/gatehouse/gatehouse/internal/reply"
)

// health answers 200 while the gateway can decide requests. It asks what every guarded
// request asks first, which takes no lock and does no I/O.
func (c *call) health() *failure {
	if !c.isHealthProbe() {
		return badRequest(invalidRequest, "This may be a proxy's auth request, to which 200 would mean yes. "+
			"Probe the gateway directly, with no query, credentials or forwarding headers.")
	}
	if err := c.service.Store.Watching(); err != nil {
		return retryLater(err)
	}
	reply.JSON(c.w, http.StatusOK, struct {
		Status string `json:"status"`
	}{"ok"})
	return nil
}

// isHealthProbe reports whether a 200 can safely be sent. A request that names another is
// refused at every directive, in case forward_auth was left out by mistake.
func (c *call) isHealthProbe() bool {
	if !c.ForwardAuth {
		return !reading.IsAuthRequest(c.r)
	}
	// A prefix, a query or another spelling would come from the client of a proxy.
	exactTarget := c.r.RequestURI == strings.TrimRight(c.BasePath, "/")+string(Health)
	return exactTarget && !c.rewritten && !reading.MayBeAuthRequest(c.r)
}
