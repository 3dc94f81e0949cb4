/* The two tc programs. Both suit TCX and clsact, and any kind of device. */
#include "watch.h"

char __license[] SEC("license") = "Dual MIT/GPL";

SEC("tc")
int idlewheel_in(struct __sk_buff *skb)
{
	return watch(skb, true);
}

SEC("tc")
int idlewheel_out(struct __sk_buff *skb)
{
	return vantage == MIRROR ? PASS_ON : watch(skb, false);
}
