//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// func prefetchTimers(timers *timer, active *uint64, ids []ID)
TEXT ·prefetchTimers(SB), NOSPLIT|NOFRAME, $0-40
	MOVQ timers+0(FP), AX
	MOVQ active+8(FP), BX
	MOVQ ids_base+16(FP), SI
	MOVQ ids_len+24(FP), CX

next:
	MOVL       (SI), DX
	IMUL3Q     $timer__size, DX, DI
	PREFETCHT0 (AX)(DI*1)
	PREFETCHT0 (timer__size-1)(AX)(DI*1) // it may lie across two cache lines
	SHRL       $3, DX
	PREFETCHT0 (BX)(DX*1)
	ADDQ       $4, SI
	DECQ       CX
	JNZ        next
	RET

// func prefetchIDs(ids *ID, at []position)
TEXT ·prefetchIDs(SB), NOSPLIT|NOFRAME, $0-32
	MOVQ ids+0(FP), AX
	MOVQ at_base+8(FP), SI
	MOVQ at_len+16(FP), CX

next:
	MOVL       (SI), DX
	PREFETCHT0 (AX)(DX*4)
	ADDQ       $4, SI
	DECQ       CX
	JNZ        next
	RET
