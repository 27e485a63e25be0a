package admin

import (
	"errors"
	"net/http"

	"github.com/gatehouse/gatehouse/internal/access"
	"github.com/gatehouse/gatehouse/internal/accounts"
	"github.com/gatehouse/gatehouse/internal/explain"
	"github.com/gatehouse/gatehouse/tokenstore"
)

// An Inquiry is the body of POST /gatehouse/explain. It names one kind of caller, or none.
type Inquiry struct {
	Method string `json:"method"`
	URL    string `json:"url"`

	Account string `json:"account,omitempty"`
	// Token is a token's ID.
	Token string `json:"token,omitempty"`
	// Roles may be an empty list, for a caller without any.
	Roles []string `json:"roles,omitzero"`

	// Headers are written as `Name: value`.
	Headers []string `json:"headers,omitempty"`
	From    string   `json:"from,omitempty"`
}

func (c *call) explain() error {
	inquiry, err := decode[Inquiry](c)
	if err != nil {
		return err
	}
	request, err := explain.ParseRequest(inquiry.Method, inquiry.URL, inquiry.Headers, inquiry.From)
	if err != nil {
		return badRequest("%v", err)
	}
	callers := 0
	for _, isNamed := range []bool{inquiry.Account != "", inquiry.Token != "", inquiry.Roles != nil} {
		if isNamed {
			callers++
		}
	}
	if callers > 1 {
		return badRequest("name the caller by an account, a token or roles, and by only one of them")
	}
	if callers == 1 && len(request.Header["Authorization"]) > 0 {
		return badRequest("the caller's credential goes in Authorization, so leave that header out")
	}
	result, err := c.explainFor(inquiry, request)
	if err != nil {
		return err
	}
	return ok(c, result)
}

func (c *call) explainFor(inquiry Inquiry, request explain.Request) (result explain.Result, err error) {
	trace := c.Tracer()
	// A URL that names no server is the caller's mistake, whoever the request is from.
	if _, err := trace.Anonymous(request); err != nil {
		return result, badRequest("%v", err)
	}
	directory := explain.Directory{Config: c.Registry.Config(), Mappings: c.Checker.Mappings()}
	switch {
	case inquiry.Token != "":
		return c.explainToken(inquiry.Token, request)
	case inquiry.Roles != nil:
		roles, err := accounts.CleanRoles(inquiry.Roles)
		if err != nil {
			return result, err
		}
		return trace.WithRoles(request, roles)
	case inquiry.Account != "":
		account, err := c.Registry.Get(c.ctx, inquiry.Account)
		if err != nil {
			return result, err
		}
		result, err = trace.AsAccount(request, &account, directory)
		result.Notes = append(result.Notes, directory.GroupCaveat()...)
		return result, err
	}
	all, err := c.Registry.List(c.ctx)
	if err != nil {
		return result, err
	}
	result, err = trace.WhoPasses(request, all, directory)
	result.Notes = append(result.Notes, directory.GroupCaveat()...)
	return result, err
}

func (c *call) explainToken(text string, request explain.Request) (explain.Result, error) {
	id, err := ParseTokenID(text)
	if err != nil {
		return explain.Result{}, err
	}
	record, err := c.Store.Token(c.ctx, id)
	if errors.Is(err, tokenstore.ErrNotFound) {
		return explain.Result{}, &Error{Text: "there is no token with this ID; it may have expired or been revoked, and a request with it gets 401", status: http.StatusNotFound}
	}
	if err != nil {
		return explain.Result{}, err
	}
	session, err := c.Checker.SessionFor(c.ctx, record, c.Now())
	if err != nil && !errors.Is(err, access.ErrInvalid) {
		return explain.Result{}, err
	}
	return c.Tracer().WithToken(request, record, session)
}
