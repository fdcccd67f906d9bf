/* host unload|fork PLUG-IN: a program that knows nothing of the library that its plug-in uses. */
#include <dlfcn.h>
#include <err.h>
#include <pthread.h>
#include <semaphore.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static sem_t worker_has_mutex, fork_has_begun;

static void *load(const char *path)
{
	void *plug_in = dlopen(path, RTLD_NOW);

	if (!plug_in)
		errx(1, "%s", dlerror());
	return plug_in;
}

static void work(void *plug_in)
{
	int (*function)(void) = dlsym(plug_in, "plug_in_work");

	if (!function || function() < 0)
		errx(1, "the plug-in failed");
}

static void fork_and_work(void *plug_in)
{
	int status = 1;
	const pid_t pid = fork();

	if (pid == 0) {
		if (plug_in)
			work(plug_in);
		_exit(0);
	}
	if (pid < 0 || waitpid(pid, &status, 0) < 0 || status != 0)
		errx(1, "the child failed");
}

/* The thread ends, and so runs its destructors, after the plug-in was closed. */
static void *work_and_unload(void *path)
{
	void *plug_in = load(path);

	work(plug_in);
	dlclose(plug_in);
	return NULL;
}

static void lock_for_fork(void)
{
	sem_post(&fork_has_begun);
	pthread_mutex_lock(&mutex);
}

static void unlock_after_fork(void)
{
	pthread_mutex_unlock(&mutex);
}

static void *work_under_the_mutex(void *plug_in)
{
	pthread_mutex_lock(&mutex);
	sem_post(&worker_has_mutex);
	sem_wait(&fork_has_begun);
	work(plug_in);
	pthread_mutex_unlock(&mutex);
	return NULL;
}

int main(int argc, char **argv)
{
	pthread_t thread;

	if (argc != 3)
		errx(2, "usage: host unload|fork PLUG-IN");
	if (strcmp(argv[1], "unload") == 0) {
		for (int i = 0; i < 3; i++)
			if (pthread_create(&thread, NULL, work_and_unload, argv[2]) ||
			    pthread_join(thread, NULL))
				return 1;
		fork_and_work(NULL);
		return 0;
	}

	/* These handlers are older than the library's, so a fork runs them after it. */
	sem_init(&worker_has_mutex, 0, 0);
	sem_init(&fork_has_begun, 0, 0);
	pthread_atfork(lock_for_fork, unlock_after_fork, unlock_after_fork);

	void *plug_in = load(argv[2]);
	work(plug_in);
	if (pthread_create(&thread, NULL, work_under_the_mutex, plug_in))
		return 1;
	sem_wait(&worker_has_mutex);
	fork_and_work(plug_in);
	return pthread_join(thread, NULL);
}
