/* SPDX-License-Identifier: MIT OR Apache-2.0 */

/* manetd's engine for a host with one IPv4 interface.
 *
 * The host passes in what it sees, with the time, then calls manetd_poll until it returns false,
 * and calls manetd_timer at manetd_deadline. Times are nanoseconds on a clock that never goes
 * back. Addresses are in host byte order. No pointer may be null, and none is kept after a call.
 * One engine must not be used by two threads at once. */

#ifndef MANETD_H
#define MANETD_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C"
{
#endif

#define MANETD_PORT 654
#define MANETD_NEVER UINT64_MAX

typedef struct manetd_engine manetd_engine;

typedef enum
{
    /* Send `bytes` on UDP port 654 with `ttl`, straight to the neighbour `address`. */
    MANETD_SEND = 0,
    /* The same, to everyone in range. */
    MANETD_BROADCAST = 1,
    /* Send the neighbour `address` an ARP request by unicast. */
    MANETD_PROBE_KERNEL = 2,
    /* Replace the route to `address` by `next_hops`; with none, remove it. */
    MANETD_SET_ROUTE = 3,
    /* Send the IP packet in `bytes` by the routing table. */
    MANETD_RELEASE = 4,
    /* No route was found for the IP packet in `bytes`. */
    MANETD_REFUSE = 5,
    /* `bytes` is a line for the log. */
    MANETD_NOTICE = 6,
} manetd_action_kind;

typedef struct
{
    uint32_t address;
    uint32_t weight;
} manetd_next_hop;

/* Its pointers are good until the next manetd_poll or manetd_free. */
typedef struct
{
    manetd_action_kind kind;
    uint32_t address;
    uint8_t ttl;
    const uint8_t* bytes;
    size_t length;
    const manetd_next_hop* next_hops;
    size_t next_hop_count;
} manetd_action;

/* A driver's view of one neighbour. The counts are of unicast frames, and may wrap. */
typedef struct
{
    float signal_dbm;      /* NaN if unknown */
    uint32_t bitrate_kbps; /* 0 if unknown */
    uint32_t frames;
    uint32_t retries;
    uint32_t failures;
} manetd_station;

/* `settings` is empty, or changes to the profile such as "receipts=false,jitter=10ms".
 * `seed` must differ between nodes and starts. On failure the result is null, and `error` holds
 * the reason, cut to `error_size` bytes with its NUL. */
manetd_engine* manetd_new(uint64_t now,
                          uint32_t address,
                          uint8_t prefix_length,
                          const char* profile,
                          const char* settings,
                          uint64_t seed,
                          char* error,
                          size_t error_size);
void manetd_free(manetd_engine* engine);

/* Takes the next action, which must be complete before the one after it begins. */
bool manetd_poll(manetd_engine* engine, manetd_action* action);
uint64_t manetd_deadline(const manetd_engine* engine);
void manetd_timer(manetd_engine* engine, uint64_t now);

/* The payload of a datagram to port 654. False if the engine rejects it. */
bool manetd_message(manetd_engine* engine,
                    uint64_t now,
                    uint32_t from,
                    uint8_t ttl,
                    const uint8_t* bytes,
                    size_t length);

/* Unicast data, as whole IP packets; anything else is ignored. Released packets are reported
 * like others. `from` is 0 if unknown. `transit` says that the packet is to be passed on. */
void manetd_sent(manetd_engine* engine,
                 uint64_t now,
                 uint32_t to,
                 const uint8_t* packet,
                 size_t length);
void manetd_received(manetd_engine* engine,
                     uint64_t now,
                     uint32_t from,
                     bool transit,
                     const uint8_t* packet,
                     size_t length);
void manetd_unrouted(manetd_engine* engine,
                     uint64_t now,
                     bool transit,
                     const uint8_t* packet,
                     size_t length);

/* A neighbour has answered MANETD_PROBE_KERNEL. */
void manetd_kernel_answered(manetd_engine* engine, uint64_t now, uint32_t neighbor);
void manetd_radio(manetd_engine* engine, uint64_t now, uint32_t neighbor, manetd_station station);
/* Degrees, and metres a second. */
void manetd_position(manetd_engine* engine,
                     uint64_t now,
                     double latitude,
                     double longitude,
                     double north,
                     double east);
/* From 0 to 1. */
void manetd_charge(manetd_engine* engine, uint64_t now, float charge);
void manetd_interface(manetd_engine* engine, uint64_t now, bool up);

/* Writes a control message as text for a log, cut to `size` bytes with its NUL. */
void manetd_describe(const uint8_t* bytes, size_t length, char* text, size_t size);

#ifdef __cplusplus
}
#endif

#endif
