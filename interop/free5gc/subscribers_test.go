//go:build interop && linux

package free5gc

import (
	"fmt"
	"testing"

	"github.com/idlewheel/idlewheel/interop/mongo"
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
	for collection, record := range records {
		var documents []string
		for _, u := range ues(1, ue(n)) {
			documents = append(documents, fmt.Sprintf(record, u.supi(), u.sd()))
		}
		check(t, mongo.Insert("free5gc", collection, documents))
	}
}
