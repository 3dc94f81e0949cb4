//go:build !linux

package wheel

func adviseHuge[T element]([]T) {}
