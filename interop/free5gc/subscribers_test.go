//go:build interop && linux

package free5gc

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net"
	"strconv"
	"testing"
)

const (
	key = "11111111111111111111111111111111"
	opc = "22222222222222222222222222222222"
)

// records are a subscriber's documents by their collection. Each gets the SUPI and the SD of its slice.
var records = map[string]string{
	"subscriptionData.authenticationData.authenticationSubscription": `{"ueId":%[1]q,"authenticationMethod":"5G_AKA",
		"encPermanentKey":"` + key + `","encOpcKey":"` + opc + `","authenticationManagementField":"8000",
		"sequenceNumber":{"sqn":"000000000020"},"sd":%[2]q}`,
	"subscriptionData.provisionedData.amData": `{"ueId":%[1]q,"servingPlmnId":"20893",
		"nssai":{"defaultSingleNssais":[{"sst":1,"sd":%[2]q}]},"subscribedUeAmbr":{"uplink":"1 Gbps","downlink":"1 Gbps"}}`,
	"subscriptionData.provisionedData.smfSelectionSubscriptionData": `{"ueId":%[1]q,"servingPlmnId":"20893",
		"subscribedSnssaiInfos":{"01%[2]s":{"dnnInfos":[{"dnn":"internet"}]}}}`,
	"subscriptionData.provisionedData.smData": `{"ueId":%[1]q,"servingPlmnId":"20893","singleNssai":{"sst":1,"sd":%[2]q},
		"dnnConfigurations":{"internet":{"sscModes":{"defaultSscMode":"SSC_MODE_1"},
		"pduSessionTypes":{"defaultSessionType":"IPV4","allowedSessionTypes":["IPV4"]},"sessionAmbr":{"uplink":"1 Gbps","downlink":"1 Gbps"},
		"5gQosProfile":{"5qi":9,"priorityLevel":8,"arp":{"priorityLevel":8}}}}}`,
	"policyData.ues.amData": `{"ueId":%[1]q,"subscCats":["lab"],"sd":%[2]q}`,
	"policyData.ues.smData": `{"ueId":%[1]q,"smPolicySnssaiData":{"01%[2]s":{"snssai":{"sst":1,"sd":%[2]q},
		"smPolicyDnnData":{"internet":{"dnn":"internet"}}}}}`,
}

// subscribe puts UEs 1 to n in MongoDB.
func subscribe(t *testing.T, n int) {
	db, err := net.Dial("tcp", "127.0.0.1:27017")
	check(t, err)
	defer db.Close()
	for collection, record := range records {
		documents := make([]any, n)
		for i := range documents {
			check(t, json.Unmarshal(fmt.Appendf(nil, record, ue(i+1).supi(), ue(i+1).sd()), &documents[i]))
		}
		command := bsonDocument(bsonField("insert", collection), bsonField("documents", documents), bsonField("$db", "free5gc"))
		const opMsg, header = 2013, 21
		message, err := binary.Append(nil, binary.LittleEndian, []int32{int32(header + len(command)), 1, 0, opMsg, 0})
		check(t, err)
		_, err = db.Write(append(append(message, 0), command...))
		check(t, err)
		answer := make([]byte, 4096)
		_, err = db.Read(answer)
		check(t, err)
		if !bytes.Contains(answer, bsonField("n", float64(n))) {
			t.Fatalf("MongoDB did not take %s: %q", collection, bytes.TrimRight(answer, "\x00"))
		}
	}
}

func bsonDocument(fields ...[]byte) []byte {
	body := append(bytes.Join(fields, nil), 0)
	return append(binary.LittleEndian.AppendUint32(nil, uint32(4+len(body))), body...)
}

// bsonField encodes a decoded JSON value. Numbers must be whole.
func bsonField(name string, value any) []byte {
	start := func(kind byte) []byte { return append([]byte{kind}, name+"\x00"...) }
	var fields [][]byte
	switch value := value.(type) {
	case string:
		return append(binary.LittleEndian.AppendUint32(start(2), uint32(len(value)+1)), value+"\x00"...)
	case float64:
		return binary.LittleEndian.AppendUint32(start(16), uint32(value))
	case []any:
		for i, item := range value {
			fields = append(fields, bsonField(strconv.Itoa(i), item))
		}
		return append(start(4), bsonDocument(fields...)...)
	}
	for name, item := range value.(map[string]any) {
		fields = append(fields, bsonField(name, item))
	}
	return append(start(3), bsonDocument(fields...)...)
}
