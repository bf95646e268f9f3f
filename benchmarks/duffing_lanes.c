/* As duffing.c, with four equal segments of the record as the lanes of each vector. Each is given
   its true first state, in z after the five parameters, and they are not joined. So this is a limit
   that no whole Jacobian reaches. */
#include <string.h>

#define LANES 4
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef Lanes State[2][8];

static inline void rates(State x, Lanes u, const double *z, double inverse, State f) {
    Lanes q = x[0][7], v = x[1][7], zero = {0};
    Lanes a = (u + z[4] - z[1] * v - z[2] * q - z[3] * q * q * q) * inverse;
    Lanes direct[7] = {-a, -v, -q, -q * q * q, zero + 1, zero, zero};
    Lanes stiffness = z[2] + 3 * z[3] * q * q;
    for (int j = 0; j < 7; j++) {
        f[0][j] = x[1][j];
        f[1][j] = (direct[j] - stiffness * x[0][j] - z[1] * x[1][j]) * inverse;
    }
    f[0][7] = v;
    f[1][7] = a;
}

static inline void ahead(State x, double h, State f, State y) {
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 8; j++) y[i][j] = x[i][j] + h * f[i][j];
}

static inline Lanes gathered(const double *u, int apart) {
    return (Lanes){u[0], u[apart], u[2 * apart], u[3 * apart]};
}

void sensitivities(int samples, int substeps, double dt, const double *u, const double *z, double *out) {
    State x = {{{0}}}, y, k1, k2, k3, k4;
    int length = (samples - 1) / LANES, apart = (2 * substeps + 1) * length;
    double h = dt / substeps, inverse = 1 / z[0];
    x[0][5] += 1;
    x[1][6] += 1;
    x[0][7] = gathered(z + 5, 2);
    x[1][7] = gathered(z + 6, 2);
    for (int n = 0; n < length; n++, u++) {
        memcpy(out + 8 * LANES * n, x[0], sizeof x[0]);
        for (int s = 0; s < substeps; s++, u += 2) {
            Lanes middle = gathered(u + 1, apart);
            rates(x, gathered(u, apart), z, inverse, k1);
            ahead(x, h / 2, k1, y);
            rates(y, middle, z, inverse, k2);
            ahead(x, h / 2, k2, y);
            rates(y, middle, z, inverse, k3);
            ahead(x, h, k3, y);
            rates(y, gathered(u + 2, apart), z, inverse, k4);
            for (int i = 0; i < 2; i++)
                for (int j = 0; j < 8; j++) x[i][j] += h / 6 * (k1[i][j] + 2 * (k2[i][j] + k3[i][j]) + k4[i][j]);
        }
    }
}
