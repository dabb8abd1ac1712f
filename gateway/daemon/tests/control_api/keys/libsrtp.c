// libsrtp as the other end: libsrtp protect|unprotect KEY_AND_SALT MKI PACKET...
// All is hexadecimal. It prints a line for each packet, and stops at one that libsrtp refuses.

#include <srtp2/srtp.h>
#include <stdio.h>
#include <string.h>

static int decode(const char *digits, unsigned char *bytes, int room)
{
    int length = 0;

    while (length < room && sscanf(digits + 2 * length, "%2hhx", bytes + length) == 1)
        length++;
    return length;
}

int main(int count, char **arguments)
{
    unsigned char secret[SRTP_AES_GCM_128_KEY_LEN_WSALT], mki[4];
    srtp_master_key_t key = {.key = secret, .mki_id = mki, .mki_size = sizeof(mki)};
    srtp_master_key_t *keys[] = {&key};
    srtp_policy_t policy = {.keys = keys, .num_master_keys = 1};
    srtp_t session;

    if (count < 4)
        return 2;
    int protects = strcmp(arguments[1], "protect") == 0;
    decode(arguments[2], secret, sizeof(secret));
    decode(arguments[3], mki, sizeof(mki));
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtp);
    srtp_crypto_policy_set_aes_gcm_128_16_auth(&policy.rtcp);
    policy.ssrc.type = protects ? ssrc_any_outbound : ssrc_any_inbound;
    if (srtp_init() || srtp_create(&session, &policy))
        return 3;

    for (int next = 4; next < count; next++) {
        _Alignas(4) unsigned char packet[2048];
        int length = decode(arguments[next], packet, 1500);
        int error = protects ? srtp_protect_rtcp_mki(session, packet, &length, 1, 0)
                             : srtp_unprotect_rtcp_mki(session, packet, &length, 1);

        if (error) {
            fprintf(stderr, "packet %d: error %d\n", next - 3, error);
            return 1;
        }
        for (int at = 0; at < length; at++)
            printf("%02x", packet[at]);
        puts("");
    }
    return 0;
}
