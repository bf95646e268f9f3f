/* The limit: RK4 on m q'' + c q' + k q + k3 q^3 = u + u0, with hand-derived sensitivities to
   z = (m, c, k, k3, u0, q0, v0). Column 7 of each row is the value itself. */
#include <string.h>

typedef double State[2][8];

static inline void rates(State x, double u, const double *z, double inverse, State f) {
    double q = x[0][7], v = x[1][7];
    double a = (u + z[4] - z[1] * v - z[2] * q - z[3] * q * q * q) * inverse;
    double direct[8] = {-a, -v, -q, -q * q * q, 1, 0, 0, 0}, stiffness = z[2] + 3 * z[3] * q * q;
    for (int j = 0; j < 8; j++) {
        f[0][j] = x[1][j];
        f[1][j] = (direct[j] - stiffness * x[0][j] - z[1] * x[1][j]) * inverse;
    }
    f[1][7] = a;
}

static inline void ahead(State x, double h, State f, State y) {
    for (int i = 0; i < 2; i++)
        for (int j = 0; j < 8; j++) y[i][j] = x[i][j] + h * f[i][j];
}

void sensitivities(int samples, int substeps, double dt, const double *u, const double *z, double *out) {
    State x = {{0, 0, 0, 0, 0, 1, 0, z[5]}, {0, 0, 0, 0, 0, 0, 1, z[6]}}, y, k1, k2, k3, k4;
    double h = dt / substeps, inverse = 1 / z[0];
    memcpy(out, x[0], sizeof x[0]);
    for (int n = 1; n < samples; n++, u++) {
        for (int s = 0; s < substeps; s++, u += 2) {
            rates(x, u[0], z, inverse, k1);
            ahead(x, h / 2, k1, y);
            rates(y, u[1], z, inverse, k2);
            ahead(x, h / 2, k2, y);
            rates(y, u[1], z, inverse, k3);
            ahead(x, h, k3, y);
            rates(y, u[2], z, inverse, k4);
            for (int i = 0; i < 2; i++)
                for (int j = 0; j < 8; j++) x[i][j] += h / 6 * (k1[i][j] + 2 * (k2[i][j] + k3[i][j]) + k4[i][j]);
        }
        memcpy(out + 8 * n, x[0], sizeof x[0]);
    }
}
