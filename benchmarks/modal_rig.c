/* RK4 on the eight modes of tests/modal_rig.py, with hand-derived sensitivities. The parameters are
   in that file's order; the first P move the states, and are the last axis of every tangent. */
#include <math.h>
#include <string.h>

enum { N = 8, L = 2, C = 3, S = 2 * N + L };
enum { W = 0, ZETA = N, PSI = 2 * N, CHI = PSI + L * N, K3 = CHI + L * N, Y = K3 + L };
enum { P = Y + L, R = P, D = R + C * N, ALL = D + C };

static const double STIFFNESS[L] = {60, 40};

typedef struct { double x[S], d[S][P]; } State;

static void rates(const State *restrict s, double u, const double *restrict p, State *restrict f) {
    const double *q = s->x, *v = s->x + N;
    double g[L], dg[L][P];
    for (int l = 0; l < L; l++) {
        double d = 0, speed = 0, z = s->x[2 * N + l], y = p[Y + l], dd[P] = {0}, ds[P] = {0};
        for (int i = 0; i < N; i++) {
            double psi = p[PSI + l * N + i];
            d += psi * q[i];
            speed += psi * v[i];
            for (int j = 0; j < P; j++) {
                dd[j] += psi * s->d[i][j];
                ds[j] += psi * s->d[N + i][j];
            }
        }
        for (int i = 0; i < N; i++) {
            dd[PSI + l * N + i] += q[i];
            ds[PSI + l * N + i] += v[i];
        }
        double k = STIFFNESS[l], stiffness = 3 * p[K3 + l] * d * d - k;
        double grip = 1 - (speed < 0 ? -z : z) / y, slip = fabs(speed) / y;
        g[l] = k * (z - d) + p[K3 + l] * d * d * d;
        f->x[2 * N + l] = speed - slip * z;
        for (int j = 0; j < P; j++) {
            dg[l][j] = k * s->d[2 * N + l][j] + stiffness * dd[j];
            f->d[2 * N + l][j] = grip * ds[j] - slip * s->d[2 * N + l][j];
        }
        dg[l][K3 + l] += d * d * d;
        f->d[2 * N + l][Y + l] += slip * z / y;
    }
    for (int i = 0; i < N; i++) {
        double w = p[W + i], c = 2 * p[ZETA + i] * w, a = p[CHI + i], b = p[CHI + N + i];
        f->x[i] = v[i];
        f->x[N + i] = u - c * v[i] - w * w * q[i] - a * g[0] - b * g[1];
        for (int j = 0; j < P; j++) {
            f->d[i][j] = s->d[N + i][j];
            f->d[N + i][j] = -c * s->d[N + i][j] - w * w * s->d[i][j] - a * dg[0][j] - b * dg[1][j];
        }
        f->d[N + i][W + i] -= 2 * (p[ZETA + i] * v[i] + w * q[i]);
        f->d[N + i][ZETA + i] -= 2 * w * v[i];
        f->d[N + i][CHI + i] -= g[0];
        f->d[N + i][CHI + N + i] -= g[1];
    }
}

enum { SIZE = sizeof(State) / sizeof(double) };

static void ahead(const State *x, double h, const State *f, State *restrict y) {
    for (int i = 0; i < SIZE; i++) ((double *)y)[i] = ((double *)x)[i] + h * ((double *)f)[i];
}

/* One row for each channel: its sensitivities to all parameters, and then its value. */
static void observe(const State *f, double u, const double *p, double (*restrict out)[ALL + 1]) {
    memset(out, 0, C * sizeof *out);
    for (int c = 0; c < C; c++) {
        for (int i = 0; i < N; i++) {
            double r = p[R + c * N + i];
            for (int j = 0; j < P; j++) out[c][j] += r * f->d[N + i][j];
            out[c][R + c * N + i] = f->x[N + i];
            out[c][ALL] += r * f->x[N + i];
        }
        out[c][D + c] = u;
        out[c][ALL] += p[D + c] * u;
    }
}

void sensitivities(int samples, int substeps, double dt, const double *u, const double *p, double *out) {
    State x = {0}, y, k1, k2, k3, k4;
    double h = dt / substeps;
    for (int n = 0; n < samples - 1; n++, u++, out += C * (ALL + 1))
        for (int s = 0; s < substeps; s++, u += 2) {
            rates(&x, u[0], p, &k1);
            if (s == 0) observe(&k1, u[0], p, (void *)out);
            ahead(&x, h / 2, &k1, &y);
            rates(&y, u[1], p, &k2);
            ahead(&x, h / 2, &k2, &y);
            rates(&y, u[1], p, &k3);
            ahead(&x, h, &k3, &y);
            rates(&y, u[2], p, &k4);
            for (int i = 0; i < SIZE; i++)
                ((double *)&x)[i] += h / 6 * (((double *)&k1)[i] + ((double *)&k4)[i]
                    + 2 * (((double *)&k2)[i] + ((double *)&k3)[i]));
        }
    rates(&x, u[-1], p, &k1);
    observe(&k1, u[-1], p, (void *)out);
}
