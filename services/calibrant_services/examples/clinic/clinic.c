/* A walk-in clinic with one doctor. Patients who find a long queue may go home.
 * Usage: clinic RATE MINUTES PATIENCE SEED. Prints each opening hour's mean over many days. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { DAYS = 400, HOURS = 8 };
static const double DEMAND[HOURS] = {1.6, 1.3, 1.0, 0.6, 0.5, 0.8, 1.2, 1.0};
static uint64_t state;

/* A generator of its own gives the same numbers on every machine. */
static double uniform(void) {
    state = state * 6364136223846793005u + 1442695040888963407u;
    return ((state >> 11) + 0.5) / 9007199254740992.0;
}

static double exponential(double mean) { return -mean * log(uniform()); }

int main(int count, char **arguments) {
    if (count != 5) {
        fprintf(stderr, "usage: clinic RATE MINUTES PATIENCE SEED\n");
        return 2;
    }
    double rate = atof(arguments[1]), minutes = atof(arguments[2]), patience = atof(arguments[3]);
    double seen[HOURS] = {0}, left[HOURS] = {0}, waited[HOURS] = {0};
    state = strtoull(arguments[4], NULL, 10);

    for (int day = 0; day < DAYS; day++) {
        double doctor_free = 0;
        for (int hour = 0; hour < HOURS; hour++) {
            double gap = 60 / (rate * DEMAND[hour]);
            for (double now = 60 * hour + exponential(gap); now < 60 * (hour + 1);
                 now += exponential(gap)) {
                double wait = fmax(doctor_free - now, 0);
                if (wait > exponential(patience)) {
                    left[hour]++;
                } else {
                    seen[hour]++;
                    waited[hour] += wait;
                    doctor_free = now + wait + exponential(minutes);
                }
            }
        }
    }
    puts("hour,seen,left,wait");
    for (int hour = 0; hour < HOURS; hour++)
        printf("%d,%.17g,%.17g,%.17g\n", 9 + hour, seen[hour] / DAYS, left[hour] / DAYS,
               waited[hour] / fmax(seen[hour], 1));
    return 0;
}
