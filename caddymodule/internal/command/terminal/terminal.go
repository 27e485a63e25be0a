// Package terminal prints the commands' output and asks for input. It escapes control
// characters, so that a name cannot send commands to the terminal.
package terminal

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"
	"time"
	"unicode"

	"golang.org/x/term"
	"golang.org/x/text/width"
)

func isHarmful(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// escape spells out the control characters in text, except spare.
func escape(text string, spare rune) string {
	var safe strings.Builder
	for _, r := range text {
		if isHarmful(r) && r != spare {
			fmt.Fprintf(&safe, `\u%04x`, r)
		} else {
			safe.WriteRune(r)
		}
	}
	return safe.String()
}

// Safe spells out control characters.
func Safe(text string) string { return escape(text, ' ') }

// SafeLines spells out control characters other than line ends.
func SafeLines(text string) string { return escape(text, '\n') }

// JSON prints a value, indented.
func JSON[T any](out io.Writer, value T) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := io.WriteString(out, SafeLines(text.String())) // its escapes are JSON's too
	return err
}

// Table prints rows with their columns aligned, and a dash for an empty cell.
// Unlike text/tabwriter it knows that some characters are wide.
func Table(out io.Writer, rows [][]string) {
	var widths []int
	for _, row := range rows {
		for i := range row {
			row[i] = Safe(row[i])
			if row[i] == "" {
				row[i] = "-"
			}
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], columns(row[i]))
		}
	}
	var text strings.Builder
	for _, row := range rows {
		for i, cell := range row[:len(row)-1] {
			text.WriteString(cell + strings.Repeat(" ", widths[i]-columns(cell)+2))
		}
		text.WriteString(row[len(row)-1] + "\n")
	}
	fmt.Fprint(out, text.String())
}

// columns returns how many columns of a terminal text takes.
func columns(text string) (n int) {
	for _, r := range text {
		kind := width.LookupRune(r).Kind()
		switch {
		case unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf): // these have no width
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			n += 2
		default:
			n++
		}
	}
	return n
}

// Progress shows, at a terminal only, that long work is going on. Bytes written
// to it are counted.
type Progress struct {
	bytes      atomic.Int64
	stop, done chan struct{}
}

// Start shows nothing unless the work takes a while.
func Start(what string) *Progress {
	p := &Progress{stop: make(chan struct{}), done: make(chan struct{})}
	go func() {
		defer close(p.done)
		started := time.Now()
		shown := ""
		for term.IsTerminal(int(os.Stderr.Fd())) {
			select {
			case <-p.stop:
				fmt.Fprint(os.Stderr, "\r", strings.Repeat(" ", len(shown)), "\r")
				return
			case <-time.After(500 * time.Millisecond):
				shown = fmt.Sprintf("%s: %.0f s", what, time.Since(started).Seconds())
				if n := p.bytes.Load(); n > 0 {
					shown += fmt.Sprintf(", %.1f MB", float64(n)/1e6)
				}
				fmt.Fprint(os.Stderr, "\r", shown)
			}
		}
	}()
	return p
}

func (p *Progress) Write(data []byte) (int, error) {
	p.bytes.Add(int64(len(data)))
	return len(data), nil
}

// Stop clears the line.
func (p *Progress) Stop() {
	close(p.stop)
	<-p.done
}
