// A Go function that takes a Go lock.
package main

import "sync"

var lock sync.Mutex

//go:noinline
func update() {
	lock.Lock()
	lock.Unlock()
}

func main() {
	update()
}
